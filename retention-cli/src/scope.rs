//! Builds the scope of a hold, an exception or an event from its arguments.

use std::collections::BTreeMap;

use retention_core::{Key, Literal, Retention, Scope, Test};

use crate::Failure;
use crate::arguments::ScopeArguments;

pub(crate) async fn read_scope(arguments: &ScopeArguments, retention: &Retention) -> Result<Scope, Failure> {
    let mut scope =
        if arguments.subject.is_empty() { Scope::all() } else { Scope::subjects(&arguments.subject) };
    scope = arguments.subject_kind.iter().fold(scope, Scope::of_kind);
    scope = arguments.tenant.iter().fold(scope, Scope::in_tenant);
    if let Some(dataset) = &arguments.dataset {
        let width = retention.key_columns(dataset).await?.len();
        scope = arguments
            .key
            .chunks(width.max(1))
            .fold(scope.in_dataset(dataset), |scope, key| scope.key(Key::new(key.to_vec())));
    }
    // Several values for one column mean any of them, because no record could match all of them.
    let mut tests: BTreeMap<(&str, bool), Vec<Literal>> = BTreeMap::new();
    for pair in &arguments.when {
        let (column, value) = split_pair(pair, "--when needs COL=VALUE or COL!=VALUE")?;
        let negated = column.strip_suffix('!');
        // In `a = b` the spaces are only layout, but in `a= b` the space is part of the value.
        let value = if negated.unwrap_or(column).ends_with(' ') { value.trim_start() } else { value };
        tests.entry((negated.unwrap_or(column).trim(), negated.is_some())).or_default().push(value.into());
    }
    for ((column, negated), values) in tests {
        scope = scope.when(column, if negated { Test::Not(values) } else { Test::Is(values) });
    }
    if let Some(since) = &arguments.since {
        scope = scope.since(retention.policy().first_instant(since)?);
    }
    if let Some(until) = &arguments.until {
        scope = scope.until(retention.policy().last_instant(until)?);
    }
    Ok(scope)
}

pub(crate) fn split_pair<'a>(pair: &'a str, usage: &str) -> Result<(&'a str, &'a str), Failure> {
    pair.split_once('=').ok_or_else(|| Failure::Usage(format!("{usage}, not `{pair}`")))
}
