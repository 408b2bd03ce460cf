// The words for an OpenADR 3 school's client secret.

import { addChinese } from "../language.js";

addChinese({
  "OpenADR 3 log-in": "OpenADR 3 登入",
  "Client ID": "用戶端 ID",
  "Client secret": "用戶端密鑰",
  "Earlier secret": "先前的密鑰",
  "Issued {0}": "{0}核發",
  "None, so the school cannot connect.": "尚未核發，因此學校無法連線。",
  "downstream.openadr3 is not set, so this school cannot connect.": "未設定 downstream.openadr3，因此這所學校無法連線。",
  "It works until the school first uses the new one.": "在學校首次使用新密鑰之前仍然有效。",
  "Issue a secret": "核發密鑰",
  "The secret is shown only once.": "密鑰只會顯示一次。",
  "Rotate the secret": "輪替密鑰",
  "The present secret works until the school first uses the new one.": "在學校首次使用新密鑰之前，現有密鑰仍然有效。",
  "Revoke the secret": "撤銷密鑰",
  "The school is shut out at once, until it is given a new secret.": "學校會立即無法連線，直到取得新的密鑰。",
  "Copy it now: it cannot be shown again.": "請立即複製，之後無法再次顯示。",
  "I have copied it": "我已複製",
});
