//! Drafts a policy from a database's schema.

pub(crate) mod guess;

use std::collections::BTreeMap;

use unicode_normalization::UnicodeNormalization;

use crate::base::time::Calendar;
use crate::base::{PolicyError, Printable, Value};
use crate::engine::Result;
use crate::engine::schema::Schema;
use crate::policy::Policy;
use crate::store::{Access, Catalog, Column, Filter, Paging, Scan, Store, Table};
use guess::Encoding;

const SAMPLE: usize = 200;

const HEAD: &str = "\
# A draft, guessed from the schema and a sample of values. It has no rule, so it deletes nothing.
#
# 1. Check each dataset. `subject` decides whom holds, exports and erasures reach, and a record is deleted with its `parent`.
# 2. Uncomment and edit the rules that you want.
# 3. Run `retention check`, then `retention plan`. Neither changes anything.

version = 1";

const NO_TABLES: &str = "
# The database has no table that a policy can use, so here is a dataset of files to edit.
[stores.files]
url = \"./files\"

[datasets.files]
store = \"files\"
prefix = \"\"";

/// Drafts a commented policy file that fits a database's schema.
///
/// The draft has no rules and contains no values from the database. Nothing is written to the database.
///
/// # Errors
/// [`Error::Store`](crate::Error::Store) if the schema cannot be read.
pub async fn draft_policy(store: &dyn Store) -> Result<String> {
    let catalog = store.catalog().await?;
    let mut sections = Vec::new();
    let people = guess::people(&catalog);
    let names = names(&catalog);
    for table in catalog.tables.iter().filter(|table| names.contains_key(&table.name)) {
        let section = Section {
            table,
            catalog: &catalog,
            names: &names,
            people: &people,
            times: times(store, table).await,
        };
        sections.push(section.lines());
    }
    // The draft must be valid, so each line that the checks reject is commented out, with their message.
    loop {
        let has_dataset = sections.iter().flatten().any(|line| line.starts_with('['));
        let lines = sections.iter().flatten().map(String::as_str).chain((!has_dataset).then_some(NO_TABLES));
        let text = std::iter::once(HEAD).chain(lines).collect::<Vec<_>>().join("\n") + "\n";
        match Policy::from_toml(&text).and_then(|policy| Schema::bind(&policy, catalog.clone())) {
            Ok(_) => return Ok(text),
            Err(error) if !comment_out(&mut sections, &error) => return Err(error.into()),
            Err(_) => {}
        }
    }
}

/// Comments out the lines that have problems, and returns whether it changed any. A problem with a dataset's heading,
/// table or key comments out the whole dataset.
fn comment_out(sections: &mut [Vec<String>], error: &PolicyError) -> bool {
    let mut changed = false;
    let mut first_line = HEAD.lines().count() + 1;
    for lines in sections {
        for problem in error.problems() {
            let index = problem
                .line
                .and_then(|line| line.checked_sub(first_line))
                .filter(|&index| lines.get(index).is_some_and(|line| !line.starts_with('#')));
            let Some(index) = index else { continue };
            let is_whole = ["[", "table =", "key ="].iter().any(|start| lines[index].starts_with(start));
            lines[index] +=
                &format!("  # Left out: {}", Printable(format!("{}; {}", problem.message, problem.remedy)));
            for (_, line) in lines.iter_mut().enumerate().filter(|(position, line)| {
                (is_whole || *position == index) && !line.is_empty() && !line.starts_with('#')
            }) {
                line.insert_str(0, "# ");
            }
            changed = true;
        }
        first_line += lines.len();
    }
    changed
}

/// Returns a dataset name for each table. The names need no quotes and contain no glob characters.
fn names(catalog: &Catalog) -> BTreeMap<String, String> {
    let mut names = BTreeMap::<String, String>::new();
    for table in catalog
        .tables
        .iter()
        .filter(|table| !catalog.tables.iter().any(|other| other.includes.contains(&table.name)))
    {
        let plain: String = guess::words(table.short_name())
            .join("_")
            .nfkd()
            .filter(|c| c.is_ascii_alphanumeric() || *c == '_')
            .take(100)
            .collect();
        let plain = if plain.is_empty() { "table".to_owned() } else { plain };
        let numbered = (2..).map(|number| format!("{plain}_{number}"));
        let free = std::iter::once(plain.clone())
            .chain(numbered)
            .find(|name| names.values().all(|taken| taken != name));
        names.extend(free.map(|name| (table.name.clone(), name)));
    }
    names
}

/// Returns the columns that seem to contain times, with their encodings. If the table cannot be read, the guess uses
/// its schema alone.
async fn times<'a>(store: &dyn Store, table: &'a Table) -> Vec<(&'a Column, Encoding)> {
    let candidates: Vec<&Column> = table.columns.iter().filter(|column| guess::may_be_time(column)).collect();
    let columns: Vec<String> = candidates.iter().map(|column| column.name.clone()).collect();
    let scan = Scan {
        table,
        columns: &columns,
        filter: &Filter::All,
        paging: Paging { after: None, limit: SAMPLE, reverse: true },
    };
    let sample = async { store.begin(Access::Read).await?.scan(scan).await };
    let rows = if columns.is_empty() || table.unusable.is_some() {
        Vec::new()
    } else {
        sample.await.map(|page| page.rows).unwrap_or_default()
    };
    let calendar = Calendar { zone: chrono_tz::Tz::UTC, fiscal_year_end: None };
    let encoding = |(index, column): (usize, &'a Column)| {
        let values: Vec<&Value> = rows.iter().filter_map(|row| row.get(index)).collect();
        Some((column, guess::encoding(column, &values, &calendar)?))
    };
    candidates.into_iter().enumerate().filter_map(encoding).collect()
}

/// Formats text as a TOML string on one line.
fn string(text: &str) -> String {
    let escape = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        _ if Printable(c).to_string().len() > c.len_utf8() => format!("\\u{:04X}", u32::from(c)),
        _ => c.to_string(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}

fn strings<'a>(texts: impl IntoIterator<Item = &'a String>) -> String {
    format!("[{}]", texts.into_iter().map(|text| string(text)).collect::<Vec<_>>().join(", "))
}

/// The part of the draft that describes one table.
struct Section<'a> {
    table: &'a Table,
    catalog: &'a Catalog,
    names: &'a BTreeMap<String, String>,
    people: &'a [&'a Table],
    times: Vec<(&'a Column, Encoding)>,
}

impl Section<'_> {
    fn lines(&self) -> Vec<String> {
        let table = self.table;
        let name = &self.names[&self.table.name];
        let mut lines = vec![String::new(), format!("[datasets.{name}]")];
        lines.extend((table.short_name() != name).then(|| format!("table = {}", string(table.short_name()))));
        let is_key = |columns: &&Vec<String>| {
            columns.iter().all(|name| table.column(name).is_some_and(|column| !column.nullable))
        };
        match table.unique.iter().find(is_key) {
            _ if !table.primary_key.is_empty() => {
                lines.push(format!("# The key is the primary key: {}", strings(&table.primary_key)))
            }
            unique => lines.extend(unique.map(|columns| format!("key = {}", strings(columns)))),
        }
        let parent = guess::parent(table, self.catalog)
            .and_then(|(parent, key)| Some((self.names.get(&parent.name)?, key)));
        if let Some((parent, key)) = parent {
            let via = if let [only] = key.columns.as_slice() { string(only) } else { strings(&key.columns) };
            lines.push(
                "# A record goes with its parent, however young it is, unless a rule gives it a `keep_for`."
                    .to_owned(),
            );
            lines.push(format!("parent = {{ dataset = {}, via = {via} }}", string(parent)));
        }
        self.add_people(&mut lines);
        lines.extend(guess::tenant(table).map(|column| format!("tenant = {}", string(&column.name))));
        let flag = table.columns.iter().find(|column| guess::is_hold_flag(column)).map(|column| &column.name);
        lines.extend(flag.map(|name| format!("hold_flag = {}", string(name))));
        let others =
            table.columns.iter().filter(|column| guess::mentions_hold(column) && Some(&column.name) != flag);
        lines.extend(others.map(|column| {
            format!(
                "# {} may mark holds. It keeps nothing unless it is the `hold_flag`, or a minimum tests it.",
                string(&column.name)
            )
        }));
        let secrets: Vec<&String> = table
            .columns
            .iter()
            .filter(|column| guess::is_secret(column))
            .map(|column| &column.name)
            .collect();
        lines.extend((!secrets.is_empty()).then(|| format!("secret = {}", strings(secrets))));
        let clock = self.add_times(&mut lines);
        if parent.is_none() {
            lines.extend([
                String::new(),
                "# [[rules]]".to_owned(),
                format!("# id = {}", string(name)),
                format!("# dataset = {}", string(name)),
            ]);
            lines.extend(clock.map(|column| {
                format!("# from = {}  # is this when the period starts?", string(&column.name))
            }));
            lines.push(
                if clock.is_some() {
                    "# after = \"\"  # how long a record stays, such as \"90 days\" or \"7 years\""
                } else {
                    "# keep_for = \"forever\""
                }
                .to_owned(),
            );
        }
        lines
    }

    /// Adds `subject` and `also_about`. Only the likeliest table of people supplies subjects, because equal ids from
    /// two such tables would be mistaken for one person.
    fn add_people(&self, lines: &mut Vec<String>) {
        let Some((main, others)) = self.people.split_first() else { return };
        if let Some((subject, also)) = guess::naming(self.table, main).split_first() {
            lines.push(format!("subject = {}", string(subject)));
            lines.extend(
                (!also.is_empty()).then(|| format!("also_about = {}", strings(also.iter().copied()))),
            );
            lines.push("# on_erasure = \"delete\"  # or \"anonymize\" or \"keep\"".to_owned());
        } else if others.iter().any(|other| other.name == self.table.name) {
            lines.push(format!("# These seem to be people too, but have no `subject`: their ids would be taken for those of {}.", string(main.short_name())));
        }
    }

    /// Adds the settings for time columns, and returns the column from which a rule would most likely count.
    fn add_times(&self, lines: &mut Vec<String>) -> Option<&Column> {
        let mut units = Vec::new();
        let mut usable = Vec::new();
        for &(column, encoding) in &self.times {
            let name = string(&column.name);
            match encoding {
                Encoding::Plain => usable.push(column),
                Encoding::Unit(unit) => {
                    units.push(format!("{name} = {}", string(unit.name())));
                    usable.push(column);
                }
                Encoding::Unknown => lines
                    .push(format!("# {name} has no value that shows its unit. If it is a Unix time, give the unit in `times`.")),
                Encoding::Faulty(cause) => lines.push(format!("# {name} has unreadable values: {cause}.")),
            }
        }
        lines.extend(
            (!usable.is_empty())
                .then(|| format!("# Times: {}", strings(usable.iter().map(|column| &column.name)))),
        );
        lines.extend((!units.is_empty()).then(|| format!("times = {{ {} }}", units.join(", "))));
        let stamp = usable.iter().find(|column| column.nullable && guess::has_word(column, &["deleted"]));
        lines.extend(stamp.map(|column| format!("# soft_delete = {}", string(&column.name))));
        usable.retain(|column| !guess::is_birth(column));
        let moves = |column: &Column| {
            guess::has_word(column, &["deleted", "update", "updated", "modified", "last", "expires"])
        };
        let made = ["created", "create", "creation", "inserted"];
        let dating = usable.iter().filter(|column| !moves(column)).min_by_key(|column| {
            (!guess::is_time_of(column, &made), !guess::has_word(column, &made), column.nullable)
        });
        lines.extend(dating.map(|column| format!("dated_by = {}", string(&column.name))));
        let ending = usable
            .iter()
            .find(|column| guess::is_time_of(column, &["expires", "deleted", "closed", "deactivated"]));
        ending.or(dating).or(usable.first()).copied()
    }
}
