//! From text to a syntax tree.
//!
//! sqlparser has no hook for a new set operator. So the fixpoint clause is taken out of the
//! *tokens*, which keep their positions, and the rest is parsed as ordinary SQL.

mod clause;
mod cursor;
mod declare;
mod depth;
mod partitioning;
mod rewrite;
mod tokens;

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::{DataFusionError, Result, Span, plan_datafusion_err};
use datafusion::sql::parser::{DFParserBuilder, Statement as Tree};
use datafusion::sql::sqlparser::ast::{Ident, Query};
use datafusion::sql::sqlparser::dialect::{Dialect, GenericDialect, dialect_from_str};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{
    Location, Span as TokenSpan, Token, TokenWithSpan, Tokenizer, Word,
};

pub use self::clause::{Clause, Part};
use self::cursor::is_word;
pub use self::declare::{Declaration, Fallback, Slot, TableDeclaration};
pub use self::rewrite::FIELDS;
use self::tokens::{offset, tokenize};
use crate::Error;
use crate::error::{faulty_column, mistake};

/// Planning recurses over a statement's tree.
const MAX_DEPTH: usize = 10_000;
/// Its tokens take many times as much.
const MAX_SCRIPT_BYTES: usize = 256 << 20;

/// One statement of a script. Errors give their position in the whole script.
#[derive(Clone, Debug)]
pub struct Statement {
    source: Arc<str>,
    /// Never empty, and neither begins nor ends with white space.
    tokens: Vec<TokenWithSpan>,
    is_terminated: bool,
    /// The `DECLARE` statements that come before it.
    declarations: Vec<Arc<[TokenWithSpan]>>,
}

/// A statement's tree, in which each fixpoint is a CTE that holds its [`Part`]s.
#[derive(Clone)]
pub struct Parsed {
    pub tree: Tree,
    pub clauses: Vec<Clause>,
    /// The columns of `PARTITIONED BY`.
    pub partition_key: Vec<Ident>,
}

fn dialect(options: &ConfigOptions) -> Result<Box<dyn Dialect>> {
    let name = &options.sql_parser.dialect;
    dialect_from_str(name).ok_or_else(|| plan_datafusion_err!("unknown SQL dialect {name}"))
}

fn is_blank(token: &TokenWithSpan) -> bool {
    matches!(token.token, Token::Whitespace(_))
}

impl Statement {
    pub(crate) fn split(text: &str, options: &ConfigOptions) -> Result<Vec<Self>, Error> {
        if text.len() > MAX_SCRIPT_BYTES {
            return Err(
                plan_datafusion_err!("a script may have 256 MiB; put its data in a file").into()
            );
        }
        let source: Arc<str> = text.strip_prefix('\u{feff}').unwrap_or(text).into();
        let tokens = tokenize(&*dialect(options)?, &source)
            .map_err(|error| Error::locate(ParserError::from(error).into(), &source, None))?;
        let is_content =
            |token: &TokenWithSpan| !is_blank(token) && token.token != Token::SemiColon;
        let mut declarations = Vec::new();
        let statement = |tokens: &[TokenWithSpan]| {
            let range =
                tokens.iter().position(is_content)?..=tokens.iter().rposition(is_content)?;
            let is_terminated = tokens.last()?.token == Token::SemiColon;
            let statement = Self {
                source: Arc::clone(&source),
                tokens: tokens[range].to_vec(),
                is_terminated,
                declarations: declarations.clone(),
            };
            declarations.extend(statement.is_declaration().then(|| statement.tokens[..].into()));
            Some(statement)
        };
        let statements = tokens.split_inclusive(|token| token.token == Token::SemiColon);
        let statements: Vec<_> = statements.filter_map(statement).collect();
        let Some(deep) = statements.iter().find(|statement| statement.depth() > MAX_DEPTH) else {
            return Ok(statements);
        };
        let message =
            format!("the statement chains more than {MAX_DEPTH} operators, joins or unions");
        Err(deep.locate(mistake(deep.tokens[0].span, message, "use IN, VALUES or a table")))
    }

    /// Whether a semicolon ends it.
    pub fn is_terminated(&self) -> bool {
        self.is_terminated
    }

    /// Whether it asks for rows, rather than changing something.
    pub fn is_query(&self) -> bool {
        let first = &self.tokens[0];
        let queries =
            ["SELECT", "WITH", "VALUES", "FROM", "EXPLAIN", "SHOW", "DESCRIBE", "DESC", "EXECUTE"];
        first.token == Token::LParen || queries.iter().any(|word| is_word(first, word))
    }

    /// At least the depth of its tree.
    #[doc(hidden)]
    pub fn depth(&self) -> usize {
        depth::of(&self.tokens)
    }

    /// The parameters that need a value now, in the order written.
    pub(crate) fn open_parameters(&self) -> Result<Vec<String>> {
        let mut closed = HashSet::new();
        for declaration in self.declarations()? {
            if let Declaration::Parameter(Slot { name, default: Some(_), .. }) = declaration {
                closed.insert(name.value);
            }
        }
        let binds_later = self.is_declaration() || is_word(&self.tokens[0], "PREPARE");
        let tokens = rewrite::number_placeholders(&self.tokens).into_iter();
        let names = tokens.filter(|_| !binds_later).filter_map(|token| match token.token {
            Token::Placeholder(text) => text.strip_prefix('$').map(str::to_owned),
            _ => None,
        });
        Ok(names.filter(|name| closed.insert(name.clone())).collect())
    }

    pub(crate) fn is_declaration(&self) -> bool {
        is_word(&self.tokens[0], "DECLARE")
    }

    pub(crate) fn declaration(&self) -> Result<Declaration> {
        declare::parse(&self.tokens)
    }

    /// What the script has declared before it.
    pub(crate) fn declarations(&self) -> Result<Vec<Declaration>> {
        self.declarations.iter().map(|tokens| declare::parse(tokens)).collect()
    }

    /// The `--` comment on the line where it ends.
    pub(crate) fn trailing_comment(&self) -> &str {
        let rest =
            self.source[offset(&self.source, self.end())..].lines().next().unwrap_or_default();
        rest.trim_start_matches([';', ' ', '\t']).strip_prefix("--").unwrap_or_default().trim()
    }

    /// The statement as it was written.
    #[doc(hidden)]
    pub fn text(&self) -> &str {
        &self.source
            [offset(&self.source, self.tokens[0].span.start)..offset(&self.source, self.end())]
    }

    fn end(&self) -> Location {
        self.tokens[self.tokens.len() - 1].span.end
    }

    pub(crate) fn locate(&self, error: DataFusionError) -> Error {
        let names_column = |token: &&TokenWithSpan| match (&token.token, faulty_column(&error)) {
            (Token::Word(word), Some(column)) => word.value.eq_ignore_ascii_case(&column.name),
            _ => false,
        };
        let guess = match self.tokens.iter().find(names_column) {
            Some(token) => token.span,
            None if error.to_string().contains("found: EOF") => {
                TokenSpan::new(self.end(), self.end())
            }
            None => self.tokens[0].span,
        };
        Error::locate(error, &self.source, Span::try_from_sqlparser_span(guess))
    }

    pub(crate) fn parse(&self, options: &ConfigOptions) -> Result<Parsed> {
        let first = &self.tokens[0];
        if ["BEGIN", "START", "COMMIT", "ROLLBACK"].iter().any(|word| is_word(first, word)) {
            let help = "leave it out; each statement takes effect as it ends";
            return Err(mistake(first.span, "REX has no transactions", help));
        }
        let (tokens, partition_key) = partitioning::lift(&self.tokens)?;
        let (tokens, clauses) = rewrite::lift_fixpoints(&tokens)?;
        // A fixpoint's parts stand two levels deeper than they were written.
        let limit = options.sql_parser.recursion_limit.get() + 2 * clauses.len();
        let dialect = dialect(options)?;
        let builder =
            DFParserBuilder::new(tokens).with_dialect(&*dialect).with_recursion_limit(limit);
        match builder.build()?.parse_statements()?.pop_front() {
            Some(tree) => Ok(Parsed { tree, clauses, partition_key }),
            None => Err(mistake(self.tokens[0].span, "the statement is empty", "write a query")),
        }
    }
}

/// The tokens of fixed SQL, placed at `span`. Each `?` takes the next of `names`, as a token, so
/// that a user's name is never parsed again.
fn template(sql: &str, names: &[&Ident], span: TokenSpan) -> Result<Vec<TokenWithSpan>> {
    let mut names = names.iter();
    let tokens = Tokenizer::new(&GenericDialect, sql).tokenize().map_err(ParserError::from)?;
    let placed = tokens.into_iter().map(|token| {
        match matches!(token, Token::Placeholder(_)).then(|| names.next()).flatten() {
            Some(name) => {
                let word = Word {
                    value: name.value.clone(),
                    quote_style: name.quote_style,
                    keyword: Keyword::NoKeyword,
                };
                TokenWithSpan::new(Token::Word(word), span)
            }
            None => TokenWithSpan::new(token, span),
        }
    });
    Ok(placed.collect())
}

/// Parses a [`template`].
pub fn query_template(sql: &str, names: &[&Ident], span: TokenSpan) -> Result<Box<Query>> {
    let tokens = template(sql, names, span)?;
    Ok(Parser::new(&GenericDialect).with_tokens_with_locations(tokens).parse_query()?)
}

pub fn quoted(name: impl Into<String>) -> Ident {
    Ident::with_quote('"', name)
}
