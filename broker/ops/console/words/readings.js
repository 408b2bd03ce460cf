// The words for importing and exporting meter history.

import { addChinese, addCodes } from "../language.js";

addChinese({
  "And {0} more, with fewer gaps and changes.": "另有 {0} 所，缺漏與異動較少。",
  "As the file says": "依檔案內容",
  "CSV, a workbook or Green Button XML, or gzip of one, up to {0} MB.":
    "CSV、試算表或 Green Button XML，可用 gzip 壓縮，上限 {0} MB。",
  "Export readings": "匯出讀值",
  "Exported.": "已匯出。",
  "First and last": "起迄時間",
  "If the file leaves something in doubt": "檔案未註明時的設定",
  "Import readings": "匯入讀值",
  "Imported: {0} intervals new, {1} replaced.": "已匯入：新增 {0} 個時段、取代 {1} 個時段。",
  "intervals of {0} minutes": "個 {0} 分鐘時段",
  "Leave it empty for every school.": "留白表示所有學校。",
  "Leave out the meters that the roster lacks (--skip-unknown)": "略過名冊中沒有的電表（--skip-unknown）",
  "Leave out the rows that cannot be read (--skip-bad-rows)": "略過無法讀取的列（--skip-bad-rows）",
  "This is the utility's own meter data: settle on it": "這是電力公司的電表資料，以它為結算依據",
});

addCodes({
  action: {
    "readings.import": ["Imported readings", "匯入讀值"],
  },
  field: {
    site: ["School ID", "學校代碼"],
    unit: ["Unit", "單位"],
    stamps: ["Time stamps", "時間標記"],
    dates: ["Order of dates", "日期順序"],
    timezone: ["Time zone", "時區"],
    step: ["Step, in minutes", "間隔（分鐘）"],
    decimal: ["Decimal mark", "小數點符號"],
    column: ["Column of readings", "讀值欄位"],
    encoding: ["Encoding", "文字編碼"],
    skip_bad_rows: ["Bad rows", "有誤的列"],
    skip_unknown: ["Unknown meters", "不明的電表"],
    from: ["First day", "開始日期"],
    to: ["Last day", "結束日期"],
  },
  stamps: {
    start: ["Start of the interval", "時段的開始"],
    end: ["End of the interval", "時段的結束"],
  },
  dates: {
    dmy: ["Day, month, year", "日、月、年"],
    mdy: ["Month, day, year", "月、日、年"],
  },
  decimal: {
    point: ["Point: 1.5", "句點：1.5"],
    comma: ["Comma: 1,5", "逗號：1,5"],
  },
  stage: {
    reading: ["Reading the file", "讀取檔案中"],
    checking: ["Checking", "檢查中"],
    storing: ["Going through the schools", "逐校處理中"],
  },
  interval: {
    new: ["New", "新增"],
    replaced: ["Replaced", "取代"],
    unchanged: ["Unchanged", "未變更"],
    missing: ["In gaps", "缺漏"],
  },
});
