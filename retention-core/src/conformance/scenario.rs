//! Random policies, records and holds over four tables, with the results that a naive model expects.
//!
//! `t1` is a child of `t0`, and `t2` of `t1`. `t3` stands apart. Through `other`, a row of `t2` can
//! refer to another and a row of `t3` to one of `t1`; through `up`, rows of `t3` refer to each other.

use std::fmt::Write;

use chrono::{DateTime, TimeDelta, Utc};
use proptest::collection::vec;
use proptest::option::weighted;
use proptest::prelude::{Just, Strategy, any, prop_oneof};
use proptest::sample::select;

use crate::conformance::app;
use crate::store::catalog::Table;
use crate::{Action, NewHold, Policy, Scope, Test, Value};

/// How many rows each table has.
pub const ROWS: [usize; 4] = [4, 6, 8, 5];

/// One policy, with records and holds.
#[derive(Debug, Clone)]
pub struct Scenario {
    /// The rules.
    pub rules: Vec<RandomRule>,
    /// The holds.
    pub holds: Vec<RandomHold>,
    pub(super) rows: [Vec<RandomRow>; 4],
    pub(super) detach: bool,
}

/// One rule. Times and periods are whole days.
#[derive(Debug, Clone)]
pub struct RandomRule {
    pub(super) table: usize,
    /// A `kind`, whether it is negated, and whether it is the parent's.
    pub(super) when: Option<(usize, bool, bool)>,
    pub(super) from: Trigger,
    /// 0 stands for `forever`.
    pub(super) keep_for: Option<i64>,
    pub(super) allow: Option<Action>,
    /// 0 stands for `immediately`.
    pub(super) after: Option<i64>,
    pub(super) action: Action,
    pub(super) priority: Option<i64>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Trigger {
    A,
    B,
    ParentA,
    Latest,
    Earliest,
    FirstSet,
}

/// One hold.
#[derive(Debug, Clone)]
pub struct RandomHold {
    pub(super) target: Target,
    /// Only records at most this old.
    pub(super) within: Option<i64>,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Target {
    Subject(i64),
    Row(usize, usize),
    Kind(usize, usize),
}

#[derive(Debug, Clone)]
pub(super) struct RandomRow {
    pub(super) up: Option<usize>,
    pub(super) other: Option<usize>,
    pub(super) subject: Option<i64>,
    pub(super) flag: bool,
    pub(super) kind: Option<usize>,
    /// Ages in days. `Err` is a number that is no time.
    pub(super) a: Option<Result<i64, i64>>,
    pub(super) b: Option<i64>,
}

pub(super) const KINDS: [&str; 3] = ["x", "X", "y'"];

fn ago(days: i64) -> DateTime<Utc> {
    app::now() - TimeDelta::days(days)
}

fn rows(table: usize) -> impl Strategy<Value = Vec<RandomRow>> {
    let up = weighted([0.0001, 0.95, 0.95, 0.4][table], 0..ROWS[[0, 0, 1, 3][table]]);
    let other = weighted(0.25, 0..ROWS[[0, 0, 2, 1][table]]);
    let a = weighted(
        0.9,
        prop_oneof![15 => (-2..20i64).prop_map(Ok), 1 => select(vec![0, i64::MAX]).prop_map(Err)],
    );
    let row = (
        up,
        other,
        weighted(0.7, 0..12i64),
        proptest::bool::weighted(0.03),
        weighted(0.85, 0..3usize),
        a,
        weighted(0.85, -2..20i64),
    );
    let row = row.prop_map(|(up, other, subject, flag, kind, a, b)| RandomRow {
        up,
        other,
        subject,
        flag,
        kind,
        a,
        b,
    });
    vec(row, ROWS[table]).prop_map(move |mut rows| {
        for (id, row) in rows.iter_mut().enumerate() {
            row.up = row.up.filter(|_| table > 0);
            // Within `t2` references run one way only; circles are tried in `t3`.
            row.other = row.other.filter(|&other| table == 3 || (table == 2 && other <= id));
        }
        rows
    })
}

impl RandomRule {
    /// Any rule.
    pub fn any() -> impl Strategy<Value = RandomRule> {
        let periods = prop_oneof![
            6 => (0..12i64).prop_map(|after| (None, Some(after))),
            2 => (0..14i64).prop_map(|keep_for| (Some(keep_for), None)),
            1 => (1..14i64, 0..12i64).prop_map(|(keep_for, after)| (Some(keep_for), Some(after))),
        ];
        let from = select(vec![
            Trigger::A,
            Trigger::A,
            Trigger::B,
            Trigger::ParentA,
            Trigger::Latest,
            Trigger::Earliest,
            Trigger::FirstSet,
        ]);
        let action =
            prop_oneof![4 => Just(Action::Delete), 2 => select(&[Action::SoftDelete, Action::Anonymize][..])];
        let when = weighted(0.4, (0..3usize, any::<bool>(), proptest::bool::weighted(0.2)));
        let parts = (
            select(vec![0, 0, 1, 2, 3]),
            when,
            from,
            periods,
            weighted(0.3, select(&[Action::SoftDelete, Action::Anonymize][..])),
            action,
            weighted(0.25, -1..3i64),
        );
        parts.prop_map(|(table, when, from, (keep_for, after), allow, action, priority)| {
            let has_parent = matches!(table, 1 | 2);
            let when = when.map(|(kind, negated, of_parent)| (kind, negated, of_parent && has_parent));
            let from = if from == Trigger::ParentA && !has_parent { Trigger::A } else { from };
            RandomRule { table, when, from, keep_for, allow, after, action, priority }
        })
    }

    /// A rule that is only a floor.
    pub fn floor() -> impl Strategy<Value = RandomRule> {
        (RandomRule::any(), 0..14i64).prop_map(|(rule, days)| RandomRule {
            keep_for: Some(days),
            after: None,
            ..rule
        })
    }

    fn toml(&self, id: usize) -> String {
        let from = match self.from {
            Trigger::A => "'a'",
            Trigger::B => "'b'",
            Trigger::ParentA => "'parent.a'",
            Trigger::Latest => "{ latest = ['a', 'b'] }",
            Trigger::Earliest => "{ earliest = ['a', 'b'] }",
            Trigger::FirstSet => "{ first_set = ['b', 'a'] }",
        };
        let period = |days: i64, zero: &str| if days == 0 { zero.to_owned() } else { format!("{days} days") };
        let mut lines = vec![format!("[[rules]]\nid = 'r{id}'\ndataset = 't{}'\nfrom = {from}", self.table)];
        lines.extend(self.when.map(|(kind, negated, of_parent)| {
            format!(
                "when.'{}kind'{} = \"{}\"",
                if of_parent { "parent." } else { "" },
                if negated { ".not" } else { "" },
                KINDS[kind]
            )
        }));
        lines.extend(self.keep_for.map(|days| format!("keep_for = '{}'", period(days, "forever"))));
        lines.extend(self.keep_for.and(self.allow).map(|action| format!("allow = ['{action}']")));
        lines
            .extend(self.after.map(|days| {
                format!("after = '{}'\naction = '{}'", period(days, "immediately"), self.action)
            }));
        lines.extend(self.priority.map(|priority| format!("priority = {priority}")));
        lines.join("\n") + "\n"
    }
}

impl RandomHold {
    /// Any hold.
    pub fn any() -> impl Strategy<Value = RandomHold> {
        let target = prop_oneof![
            3 => (0..12i64).prop_map(Target::Subject),
            3 => (0..4usize, 0..4usize).prop_map(|(table, id)| Target::Row(table, id)),
            1 => (0..4usize, 0..3usize).prop_map(|(table, kind)| Target::Kind(table, kind)),
        ];
        (target, weighted(0.3, 0..15i64)).prop_map(|(target, within)| RandomHold { target, within })
    }

    /// The request that places it.
    pub fn request(&self) -> NewHold {
        let scope = match self.target {
            Target::Subject(subject) => Scope::subjects([subject.to_string()]),
            Target::Row(table, id) => Scope::dataset(format!("t{table}")).key(id as i64),
            Target::Kind(table, kind) => {
                Scope::dataset(format!("t{table}")).when("kind", Test::is(KINDS[kind]))
            }
        };
        NewHold::new(self.within.map(ago).into_iter().fold(scope, Scope::since), "case", "reason")
    }
}

impl Scenario {
    /// Any scenario.
    pub fn any() -> impl Strategy<Value = Scenario> {
        (
            vec(RandomRule::any(), 1..8),
            vec(RandomHold::any(), 0..3),
            [rows(0), rows(1), rows(2), rows(3)],
            any::<bool>(),
        )
            .prop_map(|(rules, holds, rows, detach)| Scenario { rules, holds, rows, detach })
    }

    /// The instant at which the model judges.
    pub fn now() -> DateTime<Utc> {
        app::now()
    }

    /// The policy, with the rules written in the order of these positions.
    pub fn policy(&self, order: impl IntoIterator<Item = usize>) -> Policy {
        Policy::from_toml(&format!("version = 1\n{}", self.toml(order))).unwrap()
    }

    pub(super) fn toml(&self, order: impl IntoIterator<Item = usize>) -> String {
        let mut toml = String::new();
        for table in 0..4 {
            let own = match table {
                0 | 3 => "subject = 'subject'\ndated_by = 'b'",
                1 if self.detach => "parent = { dataset = 't0', via = 'up' }\ndetach = ['t3.other']",
                1 => "parent = { dataset = 't0', via = 'up' }",
                _ => "parent = { dataset = 't1', via = 'up' }\nsubject = 'subject'\ndated_by = 'b'",
            };
            let common = "key = 'id'\nhold_flag = 'flag'\ntimes.a = 'unix_s'\nsoft_delete = 'gone'\nanonymize.note = 'null'";
            writeln!(toml, "[datasets.t{table}]\n{common}\n{own}").unwrap();
        }
        toml.extend(order.into_iter().map(|id| self.rules[id].toml(id)));
        toml
    }

    pub(super) fn tables() -> [Table; 4] {
        let links = ["up:int other:int", "up:t0 other:int", "up:t1 other:t2", "up:t3 other:t1"];
        [0, 1, 2, 3].map(|at| {
            let columns =
                format!("{} subject:int flag:int kind:text a:int b:time note:text gone:time", links[at]);
            let table = app::table(&format!("t{at}"), &columns);
            if at % 2 == 0 { table.with_index("a").with_index("b") } else { table }
        })
    }

    /// The columns of one row, in the table's order.
    pub fn values(&self, table: usize, id: usize) -> [(&'static str, Value); 10] {
        let row = &self.rows[table][id];
        let number = |id: usize| id as i64;
        [
            ("id", number(id).into()),
            ("up", row.up.map(number).into()),
            ("other", row.other.map(number).into()),
            ("subject", row.subject.into()),
            ("flag", i64::from(row.flag).into()),
            ("kind", row.kind.map(|kind| KINDS[kind]).into()),
            ("a", row.a.map(|a| a.map_or_else(|junk| junk, |age| ago(age).timestamp())).into()),
            ("b", row.b.map(ago).into()),
            ("note", "personal".into()),
            ("gone", Value::Null),
        ]
    }
}
