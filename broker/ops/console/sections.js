// The console's sections, in the order of the top bar. The first is the home page.
// Each module exports `section`: its path, its title, the page at #/path, and perhaps the page at #/path/ID.
// With `shown`, it is in the top bar only for the users of whom that is true.

const modules = await Promise.all([
  import("./pages/overview.js"),
  import("./pages/events.js"),
  import("./pages/schools.js"),
  import("./pages/onboarding.js"),
  import("./pages/meters.js"),
  import("./pages/settlement.js"),
  import("./pages/programs.js"),
  import("./pages/calendar.js"),
  import("./pages/users.js"),
  import("./pages/notices.js"),
  import("./pages/system.js"),
]);

export const SECTIONS = modules.map(({ section }) => section);
