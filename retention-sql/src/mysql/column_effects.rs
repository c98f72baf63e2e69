//! Checking from their source text that triggers change only some columns of a table.
//!
//! Only one form is accepted: `UPDATE table SET column = ...`. A trigger that names the table in any other way fails the
//! check, even if it is harmless.

use retention_core::store::{ColumnEffect, Result, Row};

use super::catalog::name_at;
use crate::connection::RowExt;
use crate::records::rejected;
use crate::{Connection, Statement};

/// Fails unless these triggers, and the server itself, change only the columns that may change.
pub(super) async fn verify(
    connection: &mut dyn Connection,
    effect: &ColumnEffect,
    triggers: &[Row],
) -> Result<()> {
    const STAMPED: &str = "SELECT column_name FROM information_schema.columns
        WHERE table_schema = ? AND table_name = ? AND lower(extra) LIKE '%on update%'";
    let table = &effect.table;
    let stamped =
        connection.all(Statement::new(STAMPED, table.path.iter().map(|part| part.as_str().into()))).await?;
    if let Some(column) = stamped.iter().map(|row| row.text(0)).find(|name| !effect.columns.contains(name)) {
        return Err(rejected(format!(
            "`{}.{column}` changes whenever a trigger updates its row; list it in `side_effects` too",
            table.name
        )));
    }
    let name = table.path.last().unwrap_or(&table.name).to_lowercase();
    let columns: Vec<String> = effect.columns.iter().map(|column| column.to_lowercase()).collect();
    for trigger in triggers {
        let is_on_table = name_at(trigger, 0) == table.path.join(".");
        let is_plain = tokens(&trigger.text(3)).is_some_and(|tokens| {
            updates_only(&tokens, &name, &columns) && (!is_on_table || sets_only(&tokens, &columns))
        });
        if !is_plain {
            return Err(rejected(format!(
                "the text of the trigger `{}` does not show that it changes only `{}` of `{2}`; have it name that table only \
                 as `UPDATE {2} SET column = ...`, and list each column that it sets in `side_effects`",
                trigger.text(2),
                effect.columns.join("`, `"),
                table.name
            )));
        }
    }
    Ok(())
}

#[derive(Debug, PartialEq)]
enum Token {
    /// A keyword, a number or a name without quotes, in lower case.
    Word(String),
    /// A name that cannot be a keyword, in lower case. Text in double quotes may be a name, so it counts as one.
    Quoted(String),
    Text,
    Symbol(char),
}

impl Token {
    fn is_word(&self, word: &str) -> bool {
        matches!(self, Token::Word(own) if own == word)
    }

    fn name(&self) -> Option<&str> {
        match self {
            Token::Word(name) | Token::Quoted(name) => Some(name),
            Token::Text | Token::Symbol(_) => None,
        }
    }
}

/// Splits a trigger's body into tokens. Returns `None` if its meaning depends on the SQL mode or the server's version.
fn tokens(body: &str) -> Option<Vec<Token>> {
    let body = body.to_lowercase();
    if ["\\", "/*!", "/*m!"].iter().any(|mark| body.contains(mark)) {
        return None;
    }
    let is_word = |c: char| c.is_alphanumeric() || c == '_' || c == '$' || !c.is_ascii();
    let mut tokens = Vec::new();
    let mut rest = body.trim_ascii_start();
    while let Some(first) = rest.chars().next() {
        let after = &rest[first.len_utf8()..];
        let is_dashes = rest.strip_prefix("--").is_some_and(|next| next.starts_with(|c: char| c <= ' '));
        rest = match first {
            _ if first == '#' || is_dashes => rest.split_once('\n').map_or("", |(_, next)| next),
            '/' if after.starts_with('*') => after[1..].split_once("*/")?.1,
            '\'' | '"' | '`' => {
                let (inside, next) = after.split_once(first)?;
                // A doubled quote in a text only splits it in two. In a name it would hide that name.
                if first != '\'' && next.starts_with(first) {
                    return None;
                }
                tokens.push(if first == '\'' { Token::Text } else { Token::Quoted(inside.to_owned()) });
                next
            }
            _ if is_word(first) => {
                let (word, next) = rest.split_at(rest.find(|c| !is_word(c)).unwrap_or(rest.len()));
                let is_name = matches!(tokens.last(), Some(Token::Symbol('.' | '@')));
                tokens.push(if is_name {
                    Token::Quoted(word.to_owned())
                } else {
                    Token::Word(word.to_owned())
                });
                next
            }
            _ => {
                tokens.push(Token::Symbol(first));
                after
            }
        }
        .trim_ascii_start();
    }
    Some(tokens)
}

/// Returns each token that is outside all parentheses, with its position.
fn outermost(tokens: &[Token]) -> impl Iterator<Item = (usize, &Token)> {
    let mut depth = 0;
    tokens.iter().enumerate().filter(move |(_, token)| {
        depth += i32::from(**token == Token::Symbol('(')) - i32::from(**token == Token::Symbol(')'));
        depth == 0
    })
}

/// Returns whether each mention of the table qualifies a column, or starts an update of it alone that sets only these
/// columns.
fn updates_only(tokens: &[Token], table: &str, columns: &[String]) -> bool {
    use Token::Symbol;
    (0..tokens.len()).filter(|&at| tokens[at].name() == Some(table)).all(|at| {
        match (&tokens[..at], &tokens[at + 1..]) {
            (_, [Symbol('.'), ..]) => true,
            ([.., verb] | [.., verb, _, Symbol('.')], rest) if verb.is_word("update") => {
                let clause = match rest {
                    [set, clause @ ..] if set.is_word("set") => clause,
                    [Token::Word(_) | Token::Quoted(_), set, clause @ ..] if set.is_word("set") => clause,
                    [word, _, set, clause @ ..] if word.is_word("as") && set.is_word("set") => clause,
                    _ => return false,
                };
                assigns_only(clause, columns)
            }
            ([.., row, Symbol('.')], _) => {
                // `OLD.users` is a column, unless `old` is a database, which a table's position would show.
                let before = &tokens[..at - 2];
                (row.is_word("old") || row.is_word("new"))
                    && matches!(before.last(), Some(Symbol('=' | '+' | '-')))
            }
            _ => false,
        }
    })
}

/// Returns whether the `SET` clause at the start of these tokens assigns only to these columns.
fn assigns_only(clause: &[Token], columns: &[String]) -> bool {
    use Token::Symbol;
    let within = outermost(clause).take_while(|(_, token)| !token.is_word("where") && **token != Symbol(';'));
    let later = within.filter(|(_, token)| **token == Symbol(',')).map(|(at, _)| at + 1);
    std::iter::once(0).chain(later).all(|start| match &clause[start..] {
        [column, Symbol('='), ..] | [_, Symbol('.'), column, Symbol('='), ..] => {
            columns.iter().any(|listed| column.name() == Some(listed))
        }
        _ => false,
    })
}

/// Returns whether a trigger assigns to no other column of `NEW` than these.
fn sets_only(tokens: &[Token], columns: &[String]) -> bool {
    use Token::Symbol;
    outermost(tokens).filter(|(_, token)| token.name() == Some("new")).all(|(at, _)| {
        let [Symbol('.'), column, rest @ ..] = &tokens[at + 1..] else { return true };
        let is_target = tokens[..at].last().is_some_and(|before| {
            before.is_word("set") || before.is_word("into") || matches!(before, Symbol(',' | ':'))
        });
        !(is_target || rest.first() == Some(&Symbol(':')))
            || columns.iter().any(|listed| column.name() == Some(listed))
    })
}

#[cfg(test)]
mod tests {
    use super::{sets_only, tokens, updates_only};

    #[test]
    fn only_a_plain_update_of_the_listed_columns_passes() {
        let columns = ["n".to_owned(), "m".to_owned()];
        for (body, expected) in [
            ("UPDATE users SET n = n - 1 WHERE users.id = OLD.who", true),
            ("BEGIN update app.`Users` AS u SET u.n = GREATEST(n - 1, 0), `m` = 'it''s, x = 1'; END", true),
            ("UPDATE users u SET n = 0 -- , name = 1\n WHERE id IN (1, 2)", true),
            ("UPDATE totals SET x = OLD.users", true),
            ("UPDATE users SET n = 0, name = NULL", false),
            ("UPDATE users SET n = 1--1, name = NULL", false),
            ("UPDATE users SET n = 0 /* where */, name = NULL", false),
            ("UPDATE users SET n = (SELECT 1 WHERE 1), name = NULL", false),
            ("UPDATE users SET n = 0 /*!, name = NULL */", false),
            ("UPDATE users SET n = OLD.where, name = NULL", false),
            ("UPDATE totals, users SET n = 0", false),
            ("UPDATE users JOIN totals SET n = 0", false),
            ("BEGIN UPDATE users SET n = 0; DELETE FROM users; END", false),
            ("DELETE FROM old.users", false),
            ("REPLACE INTO \"users\" SET n = 0", false),
        ] {
            assert_eq!(
                tokens(body).is_some_and(|all| updates_only(&all, "users", &columns)),
                expected,
                "{body}"
            );
        }
        for (body, expected) in [
            ("SET NEW.n = GREATEST(0, NEW.other)", true),
            ("IF NEW.name = '' THEN SET NEW.m = 1; END IF", true),
            ("SET NEW.name = ''", false),
            ("SET NEW.n = 1, `new`.name = ''", false),
        ] {
            assert_eq!(sets_only(&tokens(body).unwrap(), &columns), expected, "{body}");
        }
    }
}
