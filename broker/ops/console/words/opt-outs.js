// The words for opt-outs.

import { addChinese, addCodes } from "../language.js";

addChinese({
  "Empty for one day.": "僅一天請留空。",
  "Empty for the whole day.": "全天請留空。",
  "No opt-outs ahead.": "目前沒有登記不參加的時段。",
  "No school of {0} is dispatched then, and the utility is told.":
    "此期間不調度 {0} 方案的任何學校，並會通知電力公司。",
  "No school of {0} is dispatched then. OpenADR 3 cannot tell the utility: tell it yourself.":
    "此期間不調度 {0} 方案的任何學校。OpenADR 3 無法通知電力公司，請自行告知。",
  Withdraw: "撤回",
  "{0} is not dispatched then.": "此期間不調度{0}。",
});

addCodes({
  opt_source: {
    school: ["The school", "學校"],
    school_page: ["The school's page", "學校專頁"],
    operator: ["Operator", "管理員"],
    program: ["Whole programme", "整個方案"],
  },
  action: {
    "dispatch.accept": ["Accepted an event", "回覆參加事件"],
    "dispatch.decline": ["Left an event", "退出事件"],
    "opt_out.record": ["Recorded an opt-out", "登記不參加"],
    "opt_out.withdraw": ["Withdrew an opt-out", "撤回不參加"],
  },
  field: {
    first_day: ["First day", "開始日期"],
    last_day: ["Last day", "結束日期"],
    from_time: ["From", "開始時間"],
    to_time: ["Until", "結束時間"],
  },
});
