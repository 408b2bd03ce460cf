// The words for notices.

import { addChinese, addCodes } from "../language.js";

addChinese({
  "A log-in link is not shown.": "登入連結不會顯示。",
  "Each of the operators' channels gets a test: {0}": "將對每個維運通知管道送出測試：{0}",
  "No notices.": "沒有通知。",
  Notices: "通知",
  "Operators are told nothing until notify.operators is set.": "設定 notify.operators 後，維運人員才會收到通知。",
  "Schools get no mail until notify.email is set.": "設定 notify.email 後，學校才會收到郵件。",
  Send: "送出",
  "Send a test": "送出測試",
  "Send a test mail": "寄送測試郵件",
  "Test the operators' channels": "測試維運通知管道",
  "The school's addresses in the roster get a test.": "將寄送測試郵件至該校在名冊中的地址。",
  "The test is queued. Its outcome shows in the list.": "測試已排入佇列，結果會顯示在清單中。",
  "This is the built-in inbox. Mail is shown here, and is not sent.": "這是內建收件匣：郵件只顯示於此，不會寄出。",
  "What schools and operators were told.": "寄給學校與維運人員的通知。",
});

addCodes({
  notice_state: {
    waiting: ["Waiting", "待送出"],
    sending: ["Sending", "傳送中"],
    sent: ["Sent", "已送出"],
    failed: ["Failed", "失敗"],
    dropped: ["Dropped", "已撤回"],
  },
  job: {
    notify: ["Write an event's notices", "撰寫事件通知"],
    "watch-outages": ["Look for outages", "檢查連線與讀值中斷"],
  },
  action: { "notice.test": ["Sent a test notice", "送出測試通知"] },
});
