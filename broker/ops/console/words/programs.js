// The words for programmes.

import { addChinese, addCodes } from "../language.js";

addChinese({
  "Event hours": "實施時段",
  "Hours a period, each school": "每校每期時數上限",
  "ID in the roster": "名冊中的代碼",
  "Longest event": "單次事件上限",
  Notice: "提前通知",
  "Open for events": "可執行事件",
  "Opt the programme out": "登記整個方案不參加",
  "Plan lock": "方案鎖定",
  "Schools cannot leave the programme now": "目前學校不得變更方案",
  "The rules come from the policy file.": "規則取自政策檔。",
  Today: "今天",
  "{0} minutes": "{0} 分鐘",
  "{0} of {1} required": "{0} 次，應達 {1} 次",
});

addCodes({
  strategy: { split: ["Split", "分配抑低量"], relay: ["Relay", "轉送訊號"], cycle: ["Cycle", "輪流暫停"] },
});
