// Runs in a console page, and returns what a reader would find wrong with it, or with its open dialog.
async () => {
  const { PHRASES, VOCABULARY, inChinese } = await import("./console/language.js");
  const root = document.querySelector("dialog") ?? document.body;
  const faults = new Set();

  if (document.documentElement.scrollWidth > innerWidth) faults.add("the page scrolls sideways");
  for (const box of root.querySelectorAll("nav, .scroll, .card, .tile, .content")) {
    if (box.scrollWidth > box.clientWidth + 1) faults.add(`overflows: ${box.textContent.slice(0, 40)}`);
  }

  const texts = [];
  for (const walker = document.createTreeWalker(root, NodeFilter.SHOW_TEXT); walker.nextNode(); ) {
    const { data, parentElement: element } = walker.currentNode;
    const range = new Range();
    range.selectNodeContents(walker.currentNode);
    const lines = [...range.getClientRects()].filter(({ width }) => width > 0);
    if (data.trim() && lines.length && element.checkVisibility()) texts.push({ text: data.trim(), element, lines });
  }

  const isScrolledAway = ({ element }, line) => {
    const box = element.closest(".agenda, .scroll, .content, pre")?.getBoundingClientRect();
    return box && (line.bottom > box.bottom || line.top < box.top);
  };
  const lines = texts.flatMap((each) =>
    each.lines.filter((line) => !isScrolledAway(each, line)).map((line) => ({ text: each.text, line })),
  );
  lines.forEach(({ text, line: a }, index) => {
    if (a.left < 0 || a.right > innerWidth) faults.add(`off the screen: ${text}`);
    for (const { text: other, line: b } of lines.slice(0, index)) {
      const across = Math.min(a.right, b.right) - Math.max(a.left, b.left);
      const down = Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top);
      if (across > 1 && down > Math.min(a.height, b.height) / 2) faults.add(`overprinted: ${other} and ${text}`);
    }
  });
  for (const { text, lines } of texts) {
    if (lines.length > 2 && lines.every(({ width }) => width < 50)) faults.add(`squeezed: ${text}`);
  }

  // A setting's name may stand in a phrase. Any other bare lower-case word in Chinese, or code in English, has no words.
  const wordsIn = (text) => text.match(/(?<![\w@./:-])[a-z][a-z_.]+[a-z](?![\w@./:-]*[\w@])/g) ?? [];
  const codes = Object.values(VOCABULARY).flatMap((kind) => Object.values(kind).map((pair) => pair[1]));
  const allowed = new Set(wordsIn([...Object.values(PHRASES), ...codes].join(" ")));
  if (!inChinese()) for (const heading of Object.keys(VOCABULARY.field)) allowed.add(heading); // The roster's own.
  for (const { text, element } of texts) {
    if (/undefined|\bnull\b|NaN|\[object|\{\d\}|\w(Error|Exception)\b|Errno/.test(text)) faults.add(`raw: ${text}`);
    if (element.closest("code, pre")) continue;
    const unworded = wordsIn(text).filter((word) => !allowed.has(word) && (inChinese() || /[_.]/.test(word)));
    if (unworded.length) faults.add(`untranslated: ${text}`);
  }
  return [...faults];
}
