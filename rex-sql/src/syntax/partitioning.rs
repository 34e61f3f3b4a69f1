//! `PARTITIONED BY` in `CREATE TABLE ... AS`, which DataFusion's parser does not take.

use datafusion::common::Result;
use datafusion::sql::sqlparser::ast::Ident;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use super::cursor::Cursor;

const SHAPE: &str = "write CREATE TABLE name PARTITIONED BY (key) AS SELECT ...";

/// Gives the statement without the clause, and the clause's columns.
pub fn lift(tokens: &[TokenWithSpan]) -> Result<(Vec<TokenWithSpan>, Vec<Ident>)> {
    let start = Cursor::new(tokens);
    let mut cursor = start;
    if !cursor.eat_words("CREATE TABLE") && !cursor.eat_words("CREATE OR REPLACE TABLE") {
        return Ok((tokens.to_vec(), Vec::new()));
    }
    cursor.eat_words("IF NOT EXISTS");
    while cursor.identifier().is_some() && cursor.eat(&Token::Period) {}
    cursor.group()?;
    let head = cursor.since(start);
    if !cursor.eat_words("PARTITIONED BY") {
        return Ok((tokens.to_vec(), Vec::new()));
    }
    if !cursor.eat(&Token::LParen) {
        return Err(cursor.expected("(", SHAPE));
    }
    let mut key = Vec::new();
    while key.is_empty() || cursor.eat(&Token::Comma) {
        key.push(cursor.identifier().ok_or_else(|| cursor.expected("a column name", SHAPE))?);
    }
    if !cursor.eat(&Token::RParen) {
        return Err(cursor.expected("a comma or )", SHAPE));
    }
    if !{ cursor }.eat_words("AS") {
        return Err(cursor.expected("AS", SHAPE));
    }
    Ok(([head, cursor.rest].concat(), key))
}
