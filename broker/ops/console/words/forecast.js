// The words for the forecast.

import { addChinese } from "../language.js";

addChinese({
  "{0} expected": "預期 {0}",
  Expected: "預期",
  Firm: "可靠容量",
  "Firm this hour": "本小時可靠容量",
  "Firm: met 9 times in 10": "可靠容量：十次有九次達成",
  "Flying blind: until an event has been measured, this rests on capacity and assumptions.":
    "缺乏實績：在量測過事件之前，僅依約定容量與假設推估。",
  Forecast: "預測",
  "Forecast in kW. The same figures follow as a table.": "預測抑低量（kW）。下方表格列有相同數據。",
  "No school can be dispatched now.": "目前沒有可調度的學校。",
  "No school can be dispatched.": "沒有可調度的學校。",
  "The forecast is being made.": "正在計算預測。",
  "The programme's hours are over.": "方案時段已結束。",
  Tomorrow: "明天",
  "What we can promise": "可承諾的抑低量",
});
