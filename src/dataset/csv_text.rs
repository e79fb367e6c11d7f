//! Users' text as a cell of a table.

use std::fmt;

use crate::text::Escaped;

/// Displays bytes as one quoted CSV cell: [`Escaped`], and never a formula to a spreadsheet.
///
/// ```
/// use snapdict::tools::CsvText;
/// assert_eq!(CsvText(b"=1+\"1\"\n").to_string(), r#""'=1+""1""\n""#);
/// ```
#[derive(Clone, Copy, Debug)]
pub struct CsvText<'a>(pub &'a [u8]);

impl fmt::Display for CsvText<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&cell(&Escaped(self.0).to_string()))
    }
}

/// The text in quotes, as it is but for the guard.
pub(crate) fn cell(text: &str) -> String {
    format!("\"{}{}\"", if needs_guard(text) { "'" } else { "" }, text.replace('"', "\"\""))
}

/// An apostrophe keeps a spreadsheet from taking the text for a formula. Text that begins with an
/// apostrophe gets one too, so that dropping the first always gives the text back.
#[inline]
pub(crate) fn needs_guard(text: &str) -> bool {
    const STARTS_FORMULA: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];
    let is_unseen = |character: char| character.is_whitespace() || character.is_control();
    text.starts_with(['\'', '\t', '\r']) || text.trim_start_matches(is_unseen).starts_with(STARTS_FORMULA)
}

/// A cell without the apostrophe that guards it.
pub(super) fn without_guard(cell: &[u8]) -> &[u8] {
    cell.strip_prefix(b"'").filter(|text| str::from_utf8(text).is_ok_and(needs_guard)).unwrap_or(cell)
}
