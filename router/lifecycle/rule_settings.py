"""Checks a repository's rules, and turns the API's form of them into the log's."""

import msgspec
from msgspec.structs import replace

from millpond.cluster.api import models
from millpond.cluster.errors import InvalidRequest
from millpond.cluster.git import rule_patterns
from millpond.cluster.git.ref_patterns import parse_patterns
from millpond.cluster.state.records import Rules, StoredPushRules


def parse_push_rules(given: models.PushRules | None) -> StoredPushRules:
    rules = msgspec.convert(msgspec.to_builtins(given or {}), StoredPushRules)
    if rules.forbidden_paths:
        rule_patterns.paths(rules.forbidden_paths)
    for text in filter(None, (rules.branch_name, rules.commit_message, rules.forbidden_commit_message)):
        rule_patterns.expression(text)
    if isinstance(rules.linear_history, bool):
        return rules
    return replace(rules, linear_history=parse_patterns(rules.linear_history) or False)


def require_valid(rules: Rules) -> None:
    """For those that come in the log's form, from a backup or another cluster."""
    given = {
        "hidden_refs": rules.hidden_refs,
        "reserved_refs": rules.reserved_refs,
        "push_rules": rules.push_rules,
    }
    try:
        request = msgspec.convert(msgspec.to_builtins(given), models.UpdateRepository)
        if check := rules.pre_receive:
            msgspec.convert({"url": check.shown_url, "timeout": check.timeout}, models.SetPreReceive)
    except msgspec.ValidationError as error:
        raise InvalidRequest(f"rules must be as a capture gave them: {error}") from None
    parse_patterns([*rules.hidden_refs, *rules.reserved_refs])
    parse_push_rules(request.push_rules or None)
