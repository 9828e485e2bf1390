//! Columns of text for a terminal.

/// The rows, with each column as wide as its widest cell. Those whose titles are in `figures` are set to the right.
pub fn render<const N: usize>(
    titles: [&str; N],
    figures: &[&str],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let rows: Vec<_> = std::iter::once(titles.map(String::from)).chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|at| rows.iter().map(|row| row[at].chars().count()).fold(0, usize::max));
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).zip(titles).map(|((cell, width), title)| {
            if figures.contains(&title) { format!("{cell:>width$}") } else { format!("{cell:width$}") }
        });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
