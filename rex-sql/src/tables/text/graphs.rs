//! Matrix Market and DIMACS files, as tables of edges.

use datafusion::common::{Result, exec_err, plan_err};

use super::layout::{Comments, Layout};
use super::records::{Delimiter, Dialect, Record};
use super::values::Type;
use crate::tables::options::{Format, Options};

pub const COLUMNS: [&str; 3] = ["src", "dst", "weight"];

#[derive(Clone, Debug)]
pub struct Graph {
    pub format: Format,
    /// The word that begins each edge's line.
    pub tag: Option<&'static str>,
    /// Whether an entry off the diagonal stands for two edges, and the second has the other sign.
    pub mirrors: bool,
    pub negates: bool,
    pub weight: Option<Type>,
    /// What the file says of itself: the highest source and target, and the number of entries.
    pub size: [u64; 3],
}

/// Each with its number.
fn numbered(sample: &str) -> impl Iterator<Item = (u64, Vec<&str>)> {
    let ending = if sample.contains('\n') { '\n' } else { '\r' };
    let lines = sample.split(ending).map(|line| line.split_whitespace().collect::<Vec<_>>());
    (1..).zip(lines).filter(|(_, words)| !words.is_empty())
}

fn problem_line(sample: &str) -> Option<(u64, &str, [u64; 2])> {
    let (line, words) = numbered(sample).find(|(_, words)| !words[0].starts_with('c'))?;
    let ["p", kind, vertices, edges] = words[..] else { return None };
    Some((line, kind, [vertices.parse().ok()?, edges.parse().ok()?]))
}

pub fn format_of(sample: &str) -> Option<Format> {
    let banner = sample.strip_prefix('%').map(|rest| rest.trim_start_matches('%'));
    if banner
        .and_then(|rest| rest.get(..12))
        .is_some_and(|b| b.eq_ignore_ascii_case("MatrixMarket"))
    {
        return Some(Format::MatrixMarket);
    }
    let is_known = |(_, kind, _): &(u64, &str, _)| ["sp", "edge", "col"].contains(kind);
    problem_line(sample).filter(is_known).map(|_| Format::Dimacs)
}

/// Completes `plain`, which has the encoding.
pub fn layout(format: Format, sample: &str, options: &Options, plain: Layout) -> Result<Layout> {
    let is_matrix = format == Format::MatrixMarket;
    let (skip, width, mut graph) = if is_matrix { matrix(sample)? } else { dimacs(sample)? };
    graph.mirrors = options.mirror.unwrap_or(graph.mirrors);
    let mark = Some(if is_matrix { b'%' } else { b'c' });
    Ok(Layout {
        dialect: Dialect { delimiter: Delimiter::Blanks, quote: None, trims: true },
        comments: Comments { mark, are_guessed: false, top_numbers: true },
        is_start_tidy: false,
        keeps_empty_rows: false,
        graph: Some(graph),
        skip,
        width,
        ..plain
    })
}

fn matrix(sample: &str) -> Result<(u64, usize, Graph)> {
    let banner = numbered(sample).next().map(|(_, words)| words.join(" ").to_lowercase());
    let banner = banner.unwrap_or_default();
    let [_, "matrix", "coordinate", field, symmetry] = banner.split(' ').collect::<Vec<_>>()[..]
    else {
        return plan_err!(
            "line 1 does not say 'matrix coordinate', and only that kind lists edges"
        );
    };
    let weight = match field {
        "pattern" => None,
        "integer" => Some(Type::Integer),
        "real" | "double" => Some(Type::Float),
        _ => return plan_err!("line 1 says that its entries are {field}, which are no weights"),
    };
    if !["general", "symmetric", "skew-symmetric", "hermitian"].contains(&symmetry) {
        return plan_err!("line 1 says {symmetry}, which is no Matrix Market symmetry");
    }
    let (line, words) = numbered(sample).find(|(_, words)| !words[0].starts_with('%')).unzip();
    let numbers = words.unwrap_or_default().into_iter().map(|word| word.parse().ok());
    let size = numbers.collect::<Option<Vec<u64>>>().and_then(|size| size.try_into().ok());
    let (Some(line), Some(size)) = (line, size) else {
        return plan_err!(
            "its first line after the comments must count its rows, columns and entries"
        );
    };
    let (mirrors, negates) = (symmetry != "general", symmetry == "skew-symmetric");
    let graph = Graph { format: Format::MatrixMarket, tag: None, mirrors, negates, weight, size };
    Ok((line, 2 + usize::from(weight.is_some()), graph))
}

fn dimacs(sample: &str) -> Result<(u64, usize, Graph)> {
    let Some((line, kind, [vertices, edges])) = problem_line(sample) else {
        return plan_err!("its first line after the comments must be 'p sp VERTICES ARCS'");
    };
    let (tag, width) = if kind == "sp" { ("a", 3) } else { ("e", 2) };
    let graph = Graph {
        format: Format::Dimacs,
        tag: Some(tag),
        mirrors: false,
        negates: false,
        weight: None,
        size: [vertices, vertices, edges],
    };
    Ok((line, width, graph))
}

impl Graph {
    pub fn remove_tag(&self, record: &mut Record) -> Result<()> {
        let Some(tag) = self.tag else { return Ok(()) };
        if record.cell(0) != tag {
            return exec_err!("line {} does not begin with '{tag}', as an edge must", record.line);
        }
        record.remove_first();
        Ok(())
    }

    /// Checks an entry, and tells whether it is due again the other way round.
    pub fn check(&self, record: &Record) -> Result<bool> {
        let vertex = |at: usize| match record.cell(at).parse::<u64>() {
            Ok(vertex) if vertex <= self.size[at] => Ok(vertex),
            _ => exec_err!(
                "line {} has the vertex '{}', but the file has only the vertices up to {}",
                record.line,
                record.cell(at),
                self.size[at]
            ),
        };
        Ok(vertex(0)? != vertex(1)? && self.mirrors)
    }

    pub fn check_count(&self, entries: u64) -> Result<()> {
        match self.size[2] {
            expected if expected == entries => Ok(()),
            expected => exec_err!("it says that it has {expected} entries, but has {entries}"),
        }
    }
}
