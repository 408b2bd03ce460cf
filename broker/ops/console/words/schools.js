// The words for schools.

import { addChinese, addCodes } from "../language.js";

addChinese({
  "Add a school": "新增學校",
  "Ask to re-register": "要求重新註冊",
  "Bring back": "恢復啟用",
  "Cancel registration": "取消註冊",
  Connection: "連線狀態",
  "Connection settings": "連線設定",
  Day: "日期",
  Edit: "編輯",
  Export: "匯出",
  Group: "群組",
  "Hours used this period": "本期已用時數",
  "Latest messages": "最近的訊息",
  "of a share is expected to be delivered": "預期可達成分配量的比例",
  Outcome: "結果",
  Readings: "用電讀值",
  Registration: "註冊資料",
  Reliability: "可靠度",
  Retire: "停用",
  "Schools listed: {0}": "共 {0} 所",
  "Such as 2027-05-29 or 116/5/29, with spaces between.": "例如 2027-05-29 或 116/5/29，以空格分隔。",
  "The school gets no events until it registers again.": "學校重新註冊前不會收到事件。",
  "The school is shut out at once. Its readings and settlements stay.": "學校將立即無法連線，讀值與結算資料仍會保留。",
  "The school keeps its identity, events and readings.": "學校的身分、事件與讀值都會保留。",
  "The school may register again.": "學校可再次註冊。",
  "The school sends no readings (latest: {0}). It was asked for them again {1}.":
    "學校未回報讀值（最近一筆：{0}），已於{1}再次要求回報。",
  "The school will be told when it is next reached.": "將於下次通訊時通知學校。",
  Transport: "傳輸方式",
  "Two during a rotation, with a space between.": "更換憑證期間可填兩組，以空格分隔。",
});

addCodes({
  link: {
    online: ["Online", "連線中"],
    offline: ["Offline", "離線"],
    unregistered: ["Not registered", "未註冊"],
    retired: ["Retired", "已停用"],
  },
  mode: { pull: ["polls", "輪詢"], push: ["push", "推送"], xmpp: ["XMPP", "XMPP"] },
  signatures: {
    default: ["As in the settings", "依系統設定"],
    optional: ["Optional", "選用"],
    required: ["Required", "必要"],
  },
  signals: { as_sent: ["As the utility sends them", "依電力公司原訊號"], simple: ["SIMPLE levels", "SIMPLE 等級"] },
  letter: {
    "re-register": [
      "The school has been asked to re-register, and has not yet done so.",
      "已要求學校重新註冊，學校尚未完成。",
    ],
    unregister: ["The school has yet to confirm that its registration is cancelled.", "學校尚未確認取消註冊。"],
  },
  action: {
    "site.add": ["Added a school", "新增學校"],
    "site.edit": ["Edited a school", "編輯學校"],
    "site.retire": ["Retired a school", "停用學校"],
    "site.re_register": ["Asked to re-register", "要求重新註冊"],
    "site.unregister": ["Cancelled a registration", "取消註冊"],
  },
  field: {
    site_id: ["School ID", "學校代碼"],
    name: ["Name", "學校名稱"],
    ven_id: ["venID", "VEN 識別碼"],
    program: ["Programme", "方案"],
    capacity_kw: ["Agreed capacity (kW)", "約定抑低容量（kW）"],
    group: ["Group", "群組"],
    meter_id: ["Meter ID", "電號"],
    fingerprint: ["Certificate fingerprint", "憑證指紋"],
    excluded_dates: ["Excluded dates", "排除日期"],
    profile: ["OpenADR profile", "協定版本"],
    signatures: ["XML signatures", "數位簽章"],
    signals: ["Signals", "訊號"],
    push_url: ["Push address", "推送網址"],
    xmpp_address: ["XMPP address", "XMPP 位址"],
    retired: ["Retired", "停用"],
  },
});
