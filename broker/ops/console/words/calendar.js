// The words of the calendar.

import { addChinese, addCodes } from "../language.js";

addChinese({
  Calendar: "行事曆",
  "Closed schools are released from that day's events. A past day changes later baselines and payments.":
    "停課的學校不再參與當日事件。公告過去的日期會影響其後的基準用電與回饋金。",
  "Days that differ from the policy's calendar.": "與方案規則行事曆不同的日期。",
  "Declare a day": "公告停課或補課",
  "No day is declared.": "尚無停課或補課公告。",
  "Tick groups, or none for all schools.": "請勾選群組；不勾選則適用所有學校。",
});

addCodes({
  day_kind: {
    closed: ["No school", "停課"],
    open: ["Added school day", "補課"],
  },
  field: {
    kind: ["Kind", "類別"],
    note: ["Note", "備註"],
  },
  action: {
    "calendar.declare": ["Declared a day", "公告停課或補課"],
    "calendar.withdraw": ["Withdrew a declared day", "撤回停課或補課公告"],
  },
});
