//! BIND's `$GENERATE`, which makes a record for each number of a range.

use rootsentry_anchors::format::text::excerpt;

const MAX_STEPS: usize = 65_536;
/// No label is longer.
const MAX_WIDTH: usize = 63;

/// `START-STOP`, or `START-STOP/STEP`.
pub(super) fn range(text: &str) -> Result<impl Iterator<Item = u32> + use<>, String> {
    let read = || {
        let (ends, step) = text.split_once('/').unwrap_or((text, "1"));
        let (start, stop) = ends.split_once('-')?;
        let start: u32 = start.parse().ok()?;
        let stop: u32 = stop.parse().ok()?;
        let step: usize = step.parse().ok()?;
        let steps = (stop.checked_sub(start)? as usize).checked_div(step)?;
        (steps < MAX_STEPS).then(|| (start..=stop).step_by(step))
    };
    read().ok_or_else(|| {
        format!("{} is not a range of up to 65,536 numbers, such as 1-254", excerpt(text))
    })
}

/// Puts `number` for each `$` and `${OFFSET,WIDTH,BASE}`. `$$` and `\$` stand for a dollar sign.
pub(super) fn expand(template: &str, number: u32) -> Result<String, String> {
    let bad = || {
        let template = excerpt(template);
        format!(
            "{template} has a bad modifier; give ${{OFFSET,WIDTH,BASE}}, with base d, o, x or X"
        )
    };
    let mut text = String::new();
    let mut characters = template.chars();
    while let Some(character) = characters.next() {
        let rest = characters.as_str();
        match character {
            '\\' => text.extend([character].into_iter().chain(characters.next())),
            '$' if rest.starts_with('$') => text.extend(characters.next()),
            '$' if rest.starts_with('{') => {
                let (modifier, rest) = rest[1..].split_once('}').ok_or_else(bad)?;
                text += &modified(number, modifier).ok_or_else(bad)?;
                characters = rest.chars();
            }
            '$' => text += &number.to_string(),
            _ => text.push(character),
        }
    }
    Ok(text)
}

fn modified(number: u32, modifier: &str) -> Option<String> {
    let mut parts = modifier.splitn(3, ',');
    let number = number.checked_add_signed(parts.next()?.parse().ok()?)?;
    let width = parts.next().unwrap_or("0").parse().ok().filter(|width| *width <= MAX_WIDTH)?;
    match parts.next().unwrap_or("d") {
        "d" | "D" => Some(format!("{number:0width$}")),
        "o" | "O" => Some(format!("{number:0width$o}")),
        "x" => Some(format!("{number:0width$x}")),
        "X" => Some(format!("{number:0width$X}")),
        _ => None,
    }
}
