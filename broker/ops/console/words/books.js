// The words for closed periods and statements.

import { addChinese, addCodes } from "../language.js";

addChinese({
  "Adjustments since, already paid": "關帳後已支付的調整款",
  "Adjustments to earlier periods": "前期調整款",
  "At the policy's rate of {0}, it would change by": "若依政策檔現行費率 {0}，差額為",
  "Close the period": "關帳",
  "Close {0} of {1}": "將「{1}」的 {0} 關帳",
  "Closed on {0}": "已於 {0} 關帳",
  "Correct the rate": "更正費率",
  "Corrected rate": "更正後費率",
  "Download the payments": "下載付款檔",
  "Download the summary": "下載彙總表",
  "Its figures will never change again, and this cannot be undone.": "關帳後數字不再變動，且無法復原。",
  "Later adjustment": "關帳後調整",
  Print: "列印",
  "Print the summary": "列印彙總表",
  "Results unknown: {0}. If their readings come, they are paid as adjustments.":
    "{0} 筆結果不明。日後若補登讀值，將以調整款支付。",
  Statement: "對帳單",
  Statements: "對帳單",
  "The closed figures stay. The difference is paid as adjustments.": "已關帳的數字不變，差額以調整款支付。",
  "The period has not ended. Its later events will be paid as adjustments.": "本期尚未結束，其後的事件將以調整款支付。",
  "The period is closed.": "已完成關帳。",
  "The rate is corrected.": "已更正費率。",
  "This period's events": "本期事件回饋金",
  "To be paid with the next period": "待併入下期支付",
  "Total to pay": "應付總額",
  "{0}, if you correct the rate": "{0}（更正費率後才會支付）",
});

addCodes({
  action: {
    "period.close": ["Closed a period", "關帳"],
    "period.reprice": ["Corrected a closed period's rate", "更正已關帳期別的費率"],
  },
  field: { rate_per_kwh: ["Rate per kWh", "每度費率"] },
});
