//! Writes CSV that a spreadsheet opens safely.

/// The rows, the first of which is the header.
pub fn write<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> anyhow::Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(header)?;
    for row in rows {
        writer.write_record(row.map(as_text))?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?.trim_end_matches('\n').into())
}

/// A spreadsheet takes a cell that starts with one of these for a formula.
fn as_text(cell: String) -> String {
    if cell.trim_start().starts_with(['=', '+', '-', '@']) { format!("'{cell}") } else { cell }
}
