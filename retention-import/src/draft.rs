//! Formats an import as TOML for a policy file.

use std::fmt::{self, Write};

use retention_core::Printable;

use crate::{DraftRule, Import, Review};

fn row_label(row: usize, sheet: &Option<String>) -> String {
    format!("Row {row}{}", sheet.iter().map(|sheet| format!(" of {}", Printable(sheet))).collect::<String>())
}

fn toml_string(text: &str) -> String {
    format!("\"{}\"", Printable(text).to_string().replace('\\', "\\\\").replace('"', "\\\""))
}

fn rule(f: &mut impl Write, rule: &DraftRule) -> fmt::Result {
    writeln!(
        f,
        "\n# {}{}",
        row_label(rule.row, &rule.sheet),
        rule.instruction.iter().map(|text| format!(": {}", Printable(text))).collect::<String>()
    )?;
    writeln!(f, "[[rules]]\nid = {}", toml_string(&rule.id))?;
    rule.title.iter().try_for_each(|title| writeln!(f, "title = {}", toml_string(title)))?;
    writeln!(f, "# dataset = \"\"")?;
    if rule.period != "forever" {
        writeln!(
            f,
            "# from = \"\"{}",
            rule.trigger
                .iter()
                .map(|text| format!("  # the column with the time of: {}", Printable(text)))
                .collect::<String>()
        )?;
    }
    let keys = [
        ("round_to", rule.round_to),
        ("keep_for", Some(&rule.period)),
        ("after", Some(rule.period.as_str()).filter(|_| rule.deletes)),
        ("basis", rule.basis.as_deref()),
    ];
    keys.into_iter().try_for_each(|(key, value)| {
        value.map_or(Ok(()), |value| writeln!(f, "{key} = {}", toml_string(value)))
    })
}

fn review(f: &mut impl Write, review: &Review) -> fmt::Result {
    let names: String =
        review.id.iter().chain(&review.title).map(|name| format!(", {}", Printable(name))).collect();
    writeln!(f, "#\n# {}{names}", row_label(review.row, &review.sheet))?;
    review.causes.iter().try_for_each(|cause| writeln!(f, "#   - {}", Printable(cause)))?;
    review.instruction.iter().try_for_each(|text| writeln!(f, "#   It says: {}", Printable(text)))
}

/// Writes TOML to copy into a policy. Each rule is invalid until you give it a dataset.
impl fmt::Display for Import {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "# Rows: {}. Draft rules: {}. For review: {}.",
            self.rows,
            self.rules.len(),
            self.review.len()
        )?;
        writeln!(f, "# Copy the rules that apply into your policy, and give each its `dataset` and `from`.")?;
        self.warnings.iter().try_for_each(|warning| writeln!(f, "# Note: {}", Printable(warning)))?;
        self.rules.iter().try_for_each(|own| rule(f, own))?;
        if !self.review.is_empty() {
            writeln!(f, "\n# For review. These rows became no rule.")?;
        }
        self.review.iter().try_for_each(|own| review(f, own))
    }
}
