// The sentences that the broker writes, in Traditional Chinese. The first pattern that fits is used.
// {1} and {2} stand for what it catches, which is translated in its turn.

const ACCESS = [
  [/^the broker does not answer/, "系統沒有回應"],
  [/^the broker failed/, "系統發生錯誤，原因請見日誌"],
  [/^Redis is unavailable: (.*)/, "無法連線至 Redis（{1}）"],
  [/^Redis is full/, "Redis 記憶體已滿；請調高 maxmemory，或縮短資料保存期間"],
  [/^the token is wrong/, "不正確，請使用設定檔中的 ops.token 或 ops.read_only_token"],
  [/^send the token as/, "請重新登入"],
  [/^it is missing or stale/, "登入狀態已失效，請重新整理頁面"],
  [/^this token is read-only/, "唯讀權杖無法變更資料"],
  [/someone else meanwhile/, "資料剛被其他人變更，請確認後再試"],
  [/^it is over the limit of (\S+) bytes/, "超過 {1} 位元組的上限"],
  [/^the job (".*") is not failing/, "工作 {1} 已恢復正常"],
];

const FORMS = [
  [/^Field required/, "不得空白"],
  [/^Input should be a (?:valid|finite) (?:number|integer)/, "應為數字"],
  [/^Input should be (?:in )?a valid (?:datetime|time|timedelta|duration)\b/, "時間格式有誤"],
  [/^List should have at least/, "至少須有一項"],
  [/^(?:List|String) should have at most (\d+)/, "長度上限為 {1}"],
  [/^(".*") is not a (?:date|day of the calendar)/, "{1} 不是有效日期；請寫成 2026-05-29、2026/5/29 或 115/5/29"],
  [/^did you mean (.*)\?/, "是否指 {1}？"],
  [/^expected one of (.*)/, "應為下列之一：{1}"],
];

const ROSTER = [
  [/^the roster, the file or the options differ/, "名冊在預覽後已有變動，請重新預覽"],
  [/^the roster lists no site/, "名冊中沒有任何學校，匯入會停用所有學校；如確有此意，請逐校標示為停用"],
  [
    /^the file gives no school its (\w+), which would lock out (\d+) schools \((.*)\)/,
    "「{1}」整欄空白，{2} 所學校將無法連線（{3}）；請填寫該欄，或勾選允許整欄空白",
  ],
  [/^(".*") is not on the roster/, "{1} 不在名冊中"],
  [/^(".*") is already on the roster/, "{1} 已在名冊中，請改為編輯該校"],
  [/^(".*") is in programme (".*")/, "{1} 屬於 {2} 方案"],
  [/^(".*") is not registered/, "{1} 尚未註冊"],
  [/^(".*") speaks 2\.0a/, "{1} 使用 2.0a，沒有註冊程序"],
  [/^it cannot change; add a new school/, "無法變更；請新增學校，再停用這一所"],
  [/^(.*): its (venID|fingerprint|XMPP address) (.*) belongs to (.*)/, "{1}：{2} {3} 已由 {4} 使用"],
  [/^XMPP address$/, "XMPP 位址"],
  [/^(.*) cannot move to (.*): a school cannot leave/, "方案實施期間，{1} 不得改為 {2} 方案，除非勾選允許變更"],
  [/^no policy defines (".*"); (.*)/, "政策檔中沒有 {1} 方案；{2}"],
];

const FILES = [
  [/^the file: found no header row/, "找不到標題列；須有學校代碼、學校名稱、VEN識別碼、方案、約定抑低容量等欄位"],
  [/^the file: the file is damaged/, "檔案已損毀、設有密碼或不是活頁簿；請另存為不含密碼的 xlsx、ods 或 CSV"],
  [/^the file: the sheets (".*") and (".*") have/, "工作表 {1} 與 {2} 的欄位相同；請合併，或隱藏不用的一張"],
  [/^the file: the \w+ (?:has too many|has more than|is larger)/, "檔案過大；請刪除用不到的列、欄與工作表"],
  [/^the file line (\d+): the text encoding/, "第 {1} 行的文字編碼無法辨識；請以 UTF-8 存檔"],
  [/^the file row (\d+): a cell never ends/, "第 {1} 列有儲存格缺少結尾的引號，或內容過長"],
  [/^the header has no (\w+) column/, "標題列缺少「{1}」欄"],
  [/^the column (".*") is unknown; (.*)/, "無法辨識欄位 {1}；{2}"],
  [/^(".*") and (".*") both mean (\w+)/, "{1} 與 {2} 都是「{3}」欄；請刪除其中之一"],
  [/^has more cells than the header/, "欄位數多於標題列；含分隔符號的值請加上引號"],
];

const CELLS = [
  [/^(\w+) is empty/, "「{1}」不得空白"],
  [/^(\w+) (".*") is already in row (\d+)/, "「{1}」{2} 與第 {3} 列重複"],
  [/^program is (".*"), which no policy defines; (.*)/, "政策檔中沒有 {1} 方案；{2}"],
  [/^program is (".*"), which could be (.*)/, "{1} 對應到多個方案（{2}）；請改填方案代碼"],
  [/^(\w+) is (".*?"); (.*)/, "「{1}」為 {2}，{3}"],
  [/^(\w+) is not valid; (.*)/, "「{1}」有誤，{2}"],
  [/^expected a number from 0 to (\d+) kW/, "應為 0 至 {1} kW 的數字"],
  [/^expected a number/, "應為數字"],
  [/^that could be (\S+) or (\S+); write \S+, or (\S+) for/, "可能是 {1} 或 {2}；請寫成 {2} 或 {3}"],
  [/^expected at most (\d+) days/, "不得超過 {1} 天"],
  [/^(".*") ends before it starts/, "{1} 的結束日期早於開始日期"],
  [/^expected at most (\d+) characters/, "不得超過 {1} 個字元"],
  [/^expected (?:one line|an ID) with no/, "不得含換行或不可見的字元"],
  [/^expected a value, not a formula/, "應為數值或文字，而非出錯或未計算的公式"],
  [/^characters were lost/, "存檔時有字元遺失；請重新輸入，並以 UTF-8 存檔"],
  [/^a spreadsheet has rounded this ID/, "已被試算表改成科學記號；請將該欄設為文字後重新輸入"],
  [/^expected 10 bytes in hexadecimal, like (.*)/, "應為 10 個十六進位的位元組，例如 {1}"],
  [/^expected an address like (.*)/, "應為 {1} 這樣的位址"],
  [/^expected an http or https address/, "應為不含帳號密碼的 http 或 https 網址"],
  [/^expected ([\w., ]+) or ([\w.]+)$/, "應為 {1} 或 {2}"],
];

const TIMES = [
  [/^that time has passed/, "該時間已過"],
  [/^it is more than a year away/, "不得晚於一年後"],
  [/^the end must be after the start/, "必須晚於開始時間"],
  [/^each duration must be a whole number/, "每個時段須為整數秒，且介於 1 秒至 7 天"],
  [/^this opt-out is already recorded/, "此時段已登記過"],
  [/^(\d+) opt-outs are in force/, "不參加的登記已達 {1} 筆上限"],
  [/^the operator has no opt-out/, "這筆登記已撤回或不存在"],
  [/^(\S+) is outside the programme's months/, "{1} 不在方案實施月份"],
  [/^(\S+) is a public holiday/, "{1} 為國定假日"],
  [/^(\S+) is in a school break/, "{1} 在寒暑假期間"],
  [/^(\S+) is (?:a \w+day|removed from the school days)$/, "{1} 非上課日"],
  [/^(\d\d:\d\d) to (\d\d:\d\d)$/, "{1} 至 {2}"],
];

const EVENTS = [
  [/^there is no event (".*")/, "找不到事件 {1}"],
  [/^there is no period (".*")/, "沒有 {1} 這個期別"],
  [/^the event is already/, "事件已結束或已取消"],
  [/^a drill cannot overlap the event (.*);/, "演練不得與事件 {1} 重疊，請另選時間"],
  [/^the event has begun/, "事件已開始，無法變更開始時間"],
  [/^the event would end in the past/, "結束時間已過；如要立即停止，請取消事件"],
  [/^(.*) is out of range: programme (".*") takes (.*)/, "{1} 超出範圍；{2} 方案的值須為 {3}"],
  [/^(-?[\d.]+) to (-?[\d.]+.*)/, "{1} 至 {2}"],
  [/^(-?[\d.]+(?: \S+)?) or (-?\d.*)/, "{1} 或 {2}"],
  [/^at least (-?\d.*)/, "{1} 以上"],
  [/^at most (-?\d.*)/, "{1} 以下"],
  [/^a SIMPLE level is/, "SIMPLE 等級須為 0、1、2 或 3"],
  [/an amount to shed cannot be negative/, "抑低量不得為負數"],
  [/^interval \d+ asks for (\S+) kW, which no/, "{1} kW 大得不合理"],
  [/^programme (".*") splits/, "{1} 方案只能分配以功率表示的 LOAD_DISPATCH 訊號"],
  [/^programme (".*") is no longer in the policy/, "政策檔中已沒有 {1} 方案"],
  [/^no programme matches (.*)/, "沒有方案符合此事件（{1}）"],
  [/^eiTarget names neither/, "事件的對象不含本系統，也不含其群組或資源"],
  [/^the event ended at (.*)/, "事件已於 {1} 結束"],
  [/^the intervals of (\S+) last (\S+) s, but the event (\S+) s/, "{1} 的時段合計 {2} 秒，事件卻長 {3} 秒"],
  [/^(\S+) kW short of the (\S+) kW target/, "目標 {2} kW，尚差 {1} kW"],
  [/^the event starts at (\S+), which is not within the hours, (.*)/, "{1} 開始的事件不在 {2} 之內"],
  [/^the event ends at (\S+), which is not within the hours, (.*)/, "{1} 結束的事件不在 {2} 之內"],
  [/^the event lasts (.*); the longest is (.*)/, "事件長 {1}，上限為 {2}"],
  [/^the event has (\d+) cycles; a day may have (\d+)/, "事件有 {1} 次循環，每日上限為 {2} 次"],
  [/^the event came with (.*) of notice; (.*) was promised/, "僅提前 {1} 通知，約定為 {2}"],
  [/^no school can take part/, "各校原因詳見下表"],
  [/^the target was out of reach/, "可用容量不足"],
];

const UTILITY = [
  [/^the settings name no utility/, "設定檔未指定電力公司；請加入 upstream 區段"],
  [/^(oadr\w+) failed: (.*); the utility said (.*)/, "{1} 傳送失敗：{2}；電力公司回覆 {3}"],
  [/^(oadr\w+) failed: (.*)/, "{1} 傳送失敗：{2}"],
  [/^the utility answered (\w+) with (.*)/, "電力公司對 {1} 回覆 {2}"],
  [/^the answer to (\w+) cannot be read: (.*)/, "無法解讀電力公司對 {1} 的回覆（{2}）"],
  [/^the answer to (\w+) was refused with (\d+): (.*)/, "已以 {2} 拒絕電力公司對 {1} 的回覆（{3}）"],
  [/^(oadr\w+) was refused with (\d+): (.*)/, "已以 {2} 拒絕電力公司的 {1}（{3}）"],
  [/^the utility gave no registrationID and venID: it sent (.*)/, "電力公司未核發 registrationID 與 venID，其回覆為 {1}"],
  [/^the utility's vtnID is (.*), but upstream\.vtn_id is (.*)/, "電力公司的 vtnID 為 {1}，upstream.vtn_id 卻是 {2}"],
  [/^(\S+): no answer within (\S+) s/, "{1} 在 {2} 秒內沒有回應"],
  [/^(\S+): \w+: Cannot connect to host/, "無法連線至 {1}"],
  [/^(\S+): its certificate was not accepted: (.*)/, "{1} 的憑證未通過驗證（{2}）"],
  [/^(\S+): its certificate (\S+) has expired/, "{1} 的憑證 {2} 已過期"],
  [/^\S+: not connected to the XMPP server/, "尚未連上 XMPP 伺服器"],
];

export const CAUSES = [ACCESS, FORMS, ROSTER, FILES, CELLS, TIMES, EVENTS, UTILITY].flat();
