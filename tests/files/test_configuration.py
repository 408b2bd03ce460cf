"""Settings, policies and the roster load together."""

from datetime import date

import pytest

from broker.errors import BrokerError
from broker.files.configuration import load_configuration
from broker.files.policies import load_policies

POLICY = """\
timezone: Asia/Taipei
programs:
  - id: 007
    strategy: relay
    match: {group_id: NO}
    hours: {from: 08:00, to: 16:00}
    school_days: {remove: [2026-06-01, 115/6/2, 2026/6/3]}
"""
ROSTER = "site_id,name,ven_id,program,capacity_kw\nS1,School,V1,shed,10\n"


def test_own_and_shipped_policies_merge_and_unquoted_values_survive(tmp_path):
    (tmp_path / "mine.yaml").write_text(POLICY, encoding="utf-16", newline="\r\n")
    programs = load_policies(["mine.yaml", "taipower-schools"], tmp_path)
    assert [program.id for program in programs] == ["007", "shed", "cycle", "temperature"]
    assert (programs["007"].match.group_id, programs["007"].hours) == ("NO", programs["shed"].hours)
    assert [day for day in range(1, 6) if programs["007"].why_closed(date(2026, 6, day))] == [1, 2, 3]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("relay", "rely", r"mine\.yaml line 4: programs\[0\]\.strategy is \"rely\"; expected 'split'"),
        ("from:", "form:", r"mine\.yaml line 6: \"form\" is not a setting of programs\[0\]\.hours; did you mean from"),
        ("115/6/2", "115/6/31", r"mine\.yaml line 7: programs\[0\]\.school_days\.remove\[1\] is \"115/6/31\""),
        ("007", "shed", r"mine\.yaml line 3: two programmes have the id \"shed\""),
    ],
)
def test_a_fault_in_a_policy_names_its_line(tmp_path, old, new, message):
    (tmp_path / "mine.yaml").write_text(POLICY.replace(old, new))
    with pytest.raises(BrokerError, match=message):
        load_policies(["taipower-schools", "mine.yaml"], tmp_path)


def test_a_misspelt_shipped_policy_gets_a_suggestion(tmp_path):
    with pytest.raises(BrokerError, match="did you mean taipower-schools"):
        load_policies(["taipower-school"], tmp_path)


def test_the_roster_is_optional_digested_and_held_to_the_policies(tmp_path):
    config, roster = tmp_path / "broker.yaml", tmp_path / "sites.csv"
    config.write_text("policies: [taipower-schools]\ndownstream: {insecure: true}\n")
    assert load_configuration(config).sites is None

    config.write_text(config.read_text() + "sites: sites.csv\n")
    roster.write_text(ROSTER)
    first = load_configuration(config)
    assert [site.id for site in first.sites] == ["S1"]
    assert load_configuration(config).roster_digest == first.roster_digest
    roster.write_text(ROSTER.replace("10", "11"))
    assert load_configuration(config).roster_digest != first.roster_digest

    roster.write_text(ROSTER.replace("shed", "other"))
    with pytest.raises(BrokerError, match='row 2: program is "other"'):
        load_configuration(config)


def test_a_programme_and_a_group_typed_in_full_width_are_the_rosters(tmp_path):
    (tmp_path / "broker.yaml").write_text("{sites: s.csv, policies: p.yaml, downstream: {insecure: true}}")
    policy = "{timezone: Asia/Taipei, programs: [{id: ｓｈｅｄ, strategy: split, group_caps_kw: {北區１: 50}}]}"
    (tmp_path / "p.yaml").write_text(policy, "utf-8")
    (tmp_path / "s.csv").write_text("site_id,name,ven_id,program,capacity_kw,group\nA,a,A,ｓｈｅｄ,1,北區１", "utf-8")
    configuration = load_configuration(tmp_path / "broker.yaml")
    (site,) = configuration.sites
    assert configuration.programs[site.program].group_caps_kw[site.group] == 50
