// The words of the log-in and of the users.

import { addChinese, addCodes } from "../language.js";

addChinese({
  "A viewer looks, an operator also changes, and an admin also keeps the users.":
    "檢視者只能瀏覽，操作員可以變更，管理員另可管理使用者。",
  "Add a user": "新增使用者",
  "All schools": "所有學校",
  "Change the password": "變更密碼",
  Done: "完成",
  "Give this password to {0}. It is shown only this once.": "請將此密碼交給 {0}。密碼只會顯示這一次。",
  "Or leave the name empty, and give ops.token of broker.yaml.": "也可不填帳號，改輸入 broker.yaml 中的 ops.token。",
  Remove: "移除",
  "Reset the password": "重設密碼",
  "Tick groups to confine the user to their schools.": "勾選群組後，此使用者只能存取這些群組的學校。",
  "Tick the user's groups.": "請勾選此使用者的群組。",
  Users: "使用者",
  "Your schools only": "僅計您的學校",
  "{0} is logged out at once.": "{0} 會立即被登出。",
});

addCodes({
  field: {
    user: ["User name", "帳號"],
    password: ["Password", "密碼"],
    old_password: ["Present password", "目前的密碼"],
    role: ["Role", "角色"],
    groups: ["Groups", "群組"],
    Authorization: ["Access", "權限"],
  },
  role: {
    admin: ["Admin", "管理員"],
    operator: ["Operator", "操作員"],
    viewer: ["Viewer", "檢視者"],
  },
  action: {
    "user.add": ["Added a user", "新增使用者"],
    "user.edit": ["Changed a user's rights", "變更使用者權限"],
    "user.password": ["Changed their password", "變更自己的密碼"],
    "user.remove": ["Removed a user", "移除使用者"],
    "user.reset": ["Reset a password", "重設密碼"],
  },
});
