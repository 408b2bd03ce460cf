// The words for the system page.

import { addChinese, addCodes } from "../language.js";

addChinese({
  "Attempts: {0}": "已嘗試 {0} 次",
  "Audit trail": "稽核紀錄",
  Cause: "原因",
  Certificate: "憑證",
  Error: "錯誤",
  Expires: "到期時間",
  Job: "工作",
  "Jobs set aside": "擱置的工作",
  "Latest messages with the utility": "與電力公司最近的訊息",
  "Leave the utility": "向電力公司取消註冊",
  "No changes yet.": "尚無異動。",
  "No job is failing.": "所有工作都正常。",
  "Nobody was refused in the last 30 days.": "最近 30 天沒有遭拒的連線。",
  "Refused connections and unread messages": "遭拒的連線與無法解讀的訊息",
  "Rejoin the utility": "向電力公司重新註冊",
  Retry: "重試",
  "Schools' certificates that expire first": "最先到期的學校憑證",
  Subject: "對象",
  System: "系統",
  "The broker cancels its registration. It gets no events and sends no reports until you rejoin.":
    "本系統將取消註冊；重新註冊前不會收到事件，也不會回報用電。",
  "The broker registers with the utility again.": "本系統將重新向電力公司註冊。",
  "The job is queued.": "工作已排入佇列。",
  "The utility link, background jobs and every change made.": "電力公司連線、背景工作與所有異動紀錄。",
  Times: "次數",
});

addCodes({
  utility: {
    connected: ["Connected", "已連線"],
    connecting: ["Registering", "註冊中"],
    trouble: ["In trouble", "連線異常"],
    stopped: ["Not running", "未啟動"],
    left: ["Left", "已退出"],
    none: ["Not set up", "未設定"],
  },
  via: {
    console: ["Console", "主控台"],
    api: ["API", "API"],
    command: ["Command line", "命令列"],
    broker: ["The broker itself", "系統自動"],
  },
  refusal: {
    no_certificate: ["No certificate", "未出示憑證"],
    untrusted: ["Certificate from an authority that is not trusted", "憑證並非由受信任的機構簽發"],
    expired: ["Expired certificate", "憑證已過期"],
    handshake: ["TLS handshake failed", "TLS 交握失敗"],
    unlisted: ["Not listed", "未登錄的憑證或 VEN"],
    wrong_ven_id: ["venID and certificate do not match", "venID 與憑證不符"],
    wrong_secret: ["Wrong client ID or secret", "用戶端 ID 或密鑰錯誤"],
    path: ["Wrong address", "網址錯誤"],
    unreadable: ["Unreadable message", "訊息無法解讀"],
  },
  face: {
    downstream: ["Schools' port", "學校端連接埠"],
    upstream: ["Utility's port", "電力公司端連接埠"],
  },
  job: {
    split: ["Split an event", "分配事件"],
    review: ["Review a programme's events", "重新檢視方案事件"],
    availability: ["Work out availability", "計算可參與日期"],
    "roll-up": ["Sum readings", "彙總讀值"],
    settle: ["Settle an event", "結算事件"],
    learn: ["Learn the baseline", "學習基準用電"],
    prune: ["Remove old events", "清除過期事件"],
  },
  action: {
    "certs.issue": ["Issued certificates", "簽發憑證"],
    "credentials.issue": ["Issued client secrets", "核發用戶端密鑰"],
    "credentials.revoke": ["Revoked client secrets", "撤銷用戶端密鑰"],
    "credentials.rotate": ["Began a rotation of client secrets", "開始輪替用戶端密鑰"],
    "certs.rotate": ["Began a certificate rotation", "開始輪替憑證"],
    "certs.finish": ["Finished a certificate rotation", "完成輪替憑證"],
    "store.restore": ["Restored a backup", "還原備份"],
    "utility.leave": ["Left the utility", "向電力公司取消註冊"],
    "utility.rejoin": ["Rejoined the utility", "向電力公司重新註冊"],
    "job.retry": ["Retried a job", "重試工作"],
  },
});
