//! Comparing strings under the collation of one of the application's columns.

use retention_core::store::{Column, Filter, Result, Table};

use crate::connection::RowExt;
use crate::sql::{Sql, column_of};
use crate::transaction::SqlTransaction;

impl SqlTransaction {
    /// Returns, for each string, the position of the first string that the column treats as equal to it.
    pub(crate) async fn first_equal(
        &mut self,
        table: &Table,
        column: &str,
        texts: &[&str],
    ) -> Result<Vec<usize>> {
        // PostgreSQL's JSON cannot hold NUL, so it is replaced. Its text cannot hold NUL either, so an id that contains
        // one equals no stored id.
        let texts: Vec<String> = texts.iter().map(|text| text.replace('\0', "\u{fffd}")).collect();
        let mut sql = Sql::new(&*self.dialect, "");
        self.dialect.group_equal(
            &mut sql,
            table,
            &column_of(table, column),
            serde_json::Value::from(texts).to_string(),
        );
        let rows = self.connection.all(sql.push(" ORDER BY 1").finish()).await?;
        Ok(rows.iter().map(|row| usize::try_from(row.int(1)).unwrap_or_default()).collect())
    }
}

impl Sql<'_> {
    /// Writes the condition for a [`Filter::TextLike`].
    pub(crate) fn text_like(&mut self, column: &Column, texts: &[String], fragments: &[String]) -> &mut Self {
        let syntax = self.syntax;
        self.push("(");
        if !syntax.one_of(self, column, &Filter::TextIn(column.name.clone(), texts.to_vec())) {
            return self.push("1 = 1)");
        }
        let search = syntax.text_search(&syntax.filter_term(&column.name));
        self.push(" OR ").push(&search.is_not_plain);
        // The previous condition matches every value that is not printable ASCII. The remaining values
        // can contain only ASCII fragments.
        for fragment in fragments.iter().filter(|fragment| fragment.is_ascii()) {
            self.push(" OR ").push(&search.position).value(fragment.as_str()).push(") > 0");
        }
        self.push(")")
    }
}
