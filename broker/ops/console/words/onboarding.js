// The onboarding checklist, and the download for a school's vendor.

import { addChinese, addCodes } from "../language.js";

addChinese({
  Onboarding: "學校導入",
  "Onboarding: {0}": "導入資料：{0}",
  "Onboarding download": "下載導入資料",
  Ready: "已就緒",
  Progress: "進度",
  Download: "下載",
  "Downloaded.": "已下載。",
  "Ready: {0} of {1} schools": "{1} 所學校中，{0} 所已就緒",
  "A baseline needs several school days of readings. It is checked each night, and after an import.":
    "基準線需要數個上課日的讀值；每晚及匯入讀值後會重新檢查。",
  "The download holds a sheet that says what to do. This school needs no credential.":
    "下載內容為一份說明單。這所學校不需要憑證。",
  "The download holds the vendor's sheet and a new credential. It is not kept here, so hand it over safely.":
    "下載內容為廠商設定單與新核發的憑證。系統不會留存，請以安全的方式交付。",
  "The download holds the vendor's sheet. A credential that the school has is not included, and keeps working.":
    "下載內容為廠商設定單。學校現有的憑證不含在內，且繼續有效。",
  "Also issue a new secret. The old one works until the new one is first used.":
    "同時核發新密鑰。新密鑰首次使用前，舊密鑰仍然有效。",
  "Also issue a second certificate. Both work until you remove the old fingerprint.":
    "同時核發第二張憑證。移除舊指紋前，兩張都有效。",
});

addCodes({
  step: {
    credential: ["Credential", "有憑證"],
    registered: ["Registered", "已註冊"],
    readings: ["Readings", "有讀值"],
    baseline: ["Baseline", "有基準線"],
    drill: ["Passed a drill", "通過演練"],
  },
  lacking: {
    credential: ["No credential", "無憑證"],
    registered: ["Not registered", "未註冊"],
    readings: ["No readings", "無讀值"],
    baseline: ["No baseline", "無基準線"],
    drill: ["No drill", "未演練"],
  },
  field: {
    sheet_language: ["Language of the sheet", "設定單語言"],
    key_type: ["Kind of key", "金鑰類型"],
  },
  action: {
    "site.onboarding": ["Downloaded onboarding files", "下載導入資料"],
  },
});
