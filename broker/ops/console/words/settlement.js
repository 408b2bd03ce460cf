// The words for settlement.

import { addChinese, addCodes } from "../language.js";

addChinese({
  "Metered (kWh)": "實測用電（kWh）",
  "Baseline (kWh)": "基準用電（kWh）",
  "An event is still running, so these figures will change.": "尚有事件執行中，數字仍會變動。",
  "at {0} per kWh": "每度 {0} 元",
  "Baseline less metered load. Drills are left out.": "以基準用電減去實測用電計算，不含演練。",
  Download: "下載",
  "of the time served has readings": "執行期間有讀值的比例",
  "of {0} kWh asked of the schools": "向各校要求 {0} kWh",
  "Owed to schools": "應付學校回饋金",
  Period: "期別",
  "Results unknown: {0}": "{0} 筆結果不明",
  "Set rate_per_kwh in the policy to work out payments.": "在政策檔設定 rate_per_kwh 即可計算回饋金。",
  Settlement: "結算",
  "{0} ({1} late)": "{0}（逾期 {1}）",
});

addCodes({
  outcome: {
    took_part: ["Took part", "已參與"],
    no_answer: ["No answer", "未回覆"],
    opted_out: ["Opted out", "不參加"],
    opted_out_late: ["Opted out late", "逾期告知不參加"],
    withdrawn: ["Released", "已解除"],
  },
  by: { period: ["Each school, for the period", "各校全期合計"], event: ["Each school in each event", "各校逐次事件"] },
  field: {
    by: ["Lines", "明細"],
    format: ["Format", "檔案格式"],
  },
});
