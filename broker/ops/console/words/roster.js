// The words for importing a roster.

import { addChinese, addCodes } from "../language.js";

addChinese({
  "(empty)": "（空白）",
  "Allow an empty column of fingerprints or XMPP addresses to shut schools out":
    "允許憑證指紋或 XMPP 位址整欄空白（學校將無法連線）",
  "Columns that were not read: {0}": "未讀取的欄位：{0}",
  "Columns with no heading, which were not read: {0}": "沒有標題而未讀取的欄位：{0}",
  "CSV, xlsx, ods or xls, up to {0} MB. Columns: site_id, name, ven_id, program, capacity_kw.":
    "CSV、xlsx、ods 或 xls，上限 {0} MB。欄位：學校代碼、學校名稱、VEN識別碼、方案、約定抑低容量。",
  Import: "匯入",
  "Imported: {0} added, {1} changed, {2} retired.": "已匯入：新增 {0} 所、變更 {1} 所、停用 {2} 所。",
  "Retire the schools that the file does not list": "停用檔案中未列出的學校",
  "Rows that list no school: {0}": "不含學校資料而略過的列：{0}",
  "Schools that would lose their certificate fingerprint or XMPP address, and be shut out: {0}":
    "有 {0} 所學校將失去憑證指紋或 XMPP 位址，因而無法連線",
  "Sheets that were not read: {0}": "未讀取的工作表：{0}",
  "The file changes nothing.": "此檔案不會造成任何異動。",
  "The file has changed. Choose it again.": "檔案已變更，請重新選擇。",
});

addCodes({
  change: {
    added: ["Added", "新增"],
    changed: ["Changed", "變更"],
    retired: ["Retired", "停用"],
    unchanged: ["Unchanged", "未變更"],
  },
  action: {
    "roster.import": ["Imported a roster", "匯入名冊"],
  },
  field: {
    file: ["File", "檔案"],
    confirm: ["Preview", "預覽"],
  },
});
