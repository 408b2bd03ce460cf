// The words for the overview.

import { addChinese } from "../language.js";

addChinese({
  "The changed policy was refused, and the old one is still in force.": "變更後的方案規則有誤，目前仍沿用原規則。",
  "All are online": "全部連線中",
  "All events": "所有事件",
  "Event running": "事件執行中",
  "Jobs set aside: {0}": "有 {0} 項工作因持續失敗而擱置",
  "Next event": "下一個事件",
  "No events today, and none announced.": "今天沒有事件，也沒有預告的事件。",
  None: "無",
  "Nothing is asked of the schools now.": "目前學校無須抑低用電。",
  "Schools online": "連線學校",
  "Today and coming": "今日與預告事件",
  "Today's load": "今日負載",
});
