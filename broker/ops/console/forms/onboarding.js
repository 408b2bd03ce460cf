// Downloads what a school's vendor needs. A credential that the school has is never replaced unasked.

import { get, path, request } from "../api.js";
import { checkbox, field, openDialog, save } from "../dialog.js";
import { h } from "../dom.js";
import { t } from "../language.js";
import { notice, select } from "../parts.js";
import "../words/onboarding.js";

export async function downloadOnboarding(school) {
  const address = path`sites/${school.site_id}/onboarding`;
  const offer = await get(address);
  const mayIssue = offer.credential && !offer.why_not_issued;
  const languages = [
    ["zh-TW", "中文"],
    ["en", "English"],
  ];
  const keyTypes = [
    ["rsa", "RSA"],
    ["ecc", "ECC"],
  ];
  const body = [
    h("p", contents(offer, mayIssue)),
    offer.credential && offer.why_not_issued && notice("warn", offer.why_not_issued.text),
    mayIssue && offer.has_credential && checkbox("rotate", rotation(offer)),
    h(
      "div.fields",
      field("sheet_language", select({}, languages, offer.language)),
      mayIssue && offer.credential === "certificate" && field("key_type", select({}, keyTypes)),
    ),
  ];
  async function submit({ rotate, sheet_language: language, key_type }) {
    const credential = !mayIssue ? "none" : rotate ? "rotate" : "if_missing";
    await save(await request("POST", address, { body: { credential, language, key_type } }));
    return t("Downloaded.");
  }
  openDialog({ title: t("Onboarding: {0}", school.name), body, label: t("Download"), submit });
}

function contents(offer, mayIssue) {
  if (!offer.credential) return t("The download holds a sheet that says what to do. This school needs no credential.");
  if (mayIssue && !offer.has_credential)
    return t("The download holds the vendor's sheet and a new credential. It is not kept here, so hand it over safely.");
  return t("The download holds the vendor's sheet. A credential that the school has is not included, and keeps working.");
}

function rotation(offer) {
  return offer.credential === "secret"
    ? t("Also issue a new secret. The old one works until the new one is first used.")
    : t("Also issue a second certificate. Both work until you remove the old fingerprint.");
}
