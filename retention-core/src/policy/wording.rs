//! Puts conditions, links and amounts from the data into words, for the published schedule.

use super::{
    Amount, Check, ColumnPath, Condition, DataPeriod, Keep, KeepFor, Link, Literal, Operator, Parent, Rule,
    Test, When,
};

pub(super) fn column(path: &ColumnPath) -> String {
    format!("{}{}", "its parent's ".repeat(path.up), path.name.text)
}

/// Describes the records that the rule applies to.
pub(super) fn selection(rule: &Rule) -> String {
    let tests = (!rule.when.is_empty()).then(|| when(&rule.when));
    let tenants =
        (!rule.tenants.is_empty()).then(|| format!("the tenant is {}", values(&rule.tenants, " or ")));
    let all: Vec<String> = tests.into_iter().chain(tenants).collect();
    let and = if rule.when.0.len() > 1 { "; and in each case " } else { ", and " };
    if all.is_empty() { "All records".to_owned() } else { format!("Where {}", all.join(and)) }
}

pub(super) fn link(link: &Link) -> String {
    let on = link.on.iter().enumerate().map(|(position, (ours, theirs))| {
        let verb = if link.list == Some(position) { "includes" } else { "is" };
        format!("{} {verb} the record's {}", theirs.text, ours.text)
    });
    let fewer = link.at_least.map(|count| format!(" Fewer than {count} such rows count as none."));
    let only = if link.when.is_empty() { String::new() } else { format!(", and where {}", when(&link.when)) };
    format!(
        "Below, {} means the rows of {} whose {}{only}.{}",
        link.name.text,
        link.table.text,
        on.collect::<Vec<_>>().join(" and "),
        fewer.unwrap_or_default()
    )
}

pub(super) fn period(data: &DataPeriod) -> String {
    let default = data.default.map(|default| match default {
        KeepFor::Period(period) => period.to_string(),
        KeepFor::Forever => "no limit".to_owned(),
    });
    let bounds =
        [data.min.map(|min| format!("at least {min}")), data.max.map(|max| format!("at most {max}"))];
    format!(
        "the number of {} in {}",
        data.unit.name(),
        amount(&data.amount, default, bounds.into_iter().flatten())
    )
}

/// Describes the count at a position of [`Keep::counts`].
pub(super) fn count(keep: &Keep, position: usize) -> String {
    match keep.from_data.iter().find(|data| data.count == position) {
        Some(data) => format!(
            "as many as are given by {}",
            amount(&data.amount, data.default.map(|count| count.to_string()), [].into_iter())
        ),
        None => keep.counts[position].to_string(),
    }
}

/// Describes the records that have this parent, as words to put after "A record".
pub(super) fn parent_type(parent: &Parent) -> String {
    let tests =
        parent.when.iter().map(|(column, any)| format!(" whose {} is {}", column.text, values(any, " or ")));
    tests.collect::<Vec<_>>().join(" and")
}

fn amount(amount: &Amount, default: Option<String>, bounds: impl Iterator<Item = String>) -> String {
    let default = default
        .map_or("kept while that is not set".to_owned(), |default| format!("{default} if that is not set"));
    let forever = (!amount.forever.is_empty())
        .then(|| format!("no limit if it is {}", values(&amount.forever, " or ")));
    let terms: Vec<String> = std::iter::once(default).chain(bounds).chain(forever).collect();
    format!("{} ({})", column(&amount.column), terms.join("; "))
}

fn when(when: &When) -> String {
    let all_of =
        |conditions: &Vec<Condition>| conditions.iter().map(condition).collect::<Vec<_>>().join(", and ");
    when.0.iter().map(all_of).collect::<Vec<_>>().join("; or ")
}

fn condition(condition: &Condition) -> String {
    let says = match &condition.check {
        Check::Value(Test::Is(any)) => format!("is {}", values(any, " or ")),
        Check::Value(Test::Not(none)) => format!("is not {}", values(none, ", nor ")),
        Check::Value(Test::Gt(value)) => format!("{} {}", verb(Operator::Gt), value.to_value()),
        Check::Value(Test::Ge(value)) => format!("{} {}", verb(Operator::Ge), value.to_value()),
        Check::Value(Test::Lt(value)) => format!("{} {}", verb(Operator::Lt), value.to_value()),
        Check::Value(Test::Le(value)) => format!("{} {}", verb(Operator::Le), value.to_value()),
        Check::Value(Test::IsNull(true)) => "is not set".to_owned(),
        Check::Value(Test::IsNull(false)) => "is set".to_owned(),
        Check::Exists(true) => "has a row".to_owned(),
        Check::Exists(false) => "has no row".to_owned(),
        Check::Column(operator, other) => format!("{} {}", verb(*operator), column(other)),
        Check::Ago(Operator::Gt | Operator::Ge, None) => "is in the future".to_owned(),
        Check::Ago(_, None) => "has passed".to_owned(),
        Check::Ago(Operator::Gt | Operator::Ge, Some(period)) => format!("is later than {period} ago"),
        Check::Ago(_, Some(period)) => format!("is earlier than {period} ago"),
    };
    format!("{} {says}", column(&condition.column))
}

fn verb(operator: Operator) -> &'static str {
    match operator {
        Operator::Eq => "is",
        Operator::Not => "is not",
        Operator::Gt => "is above",
        Operator::Ge => "is at least",
        Operator::Lt => "is below",
        Operator::Le => "is at most",
    }
}

fn values(values: &[Literal], separator: &str) -> String {
    values.iter().map(|value| value.to_value().to_string()).collect::<Vec<_>>().join(separator)
}
