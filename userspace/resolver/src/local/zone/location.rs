//! The data of a LOC record (RFC 1876 §2 and §3).

const EQUATOR: i64 = 1 << 31;
/// In centimetres below the reference spheroid.
const LOWEST: f64 = 10_000_000.0;
/// The size, and the horizontal and vertical precisions.
const DEFAULT_EXTENTS: [&str; 3] = ["1m", "10000m", "10m"];

pub(super) fn parse(mut words: &[&str]) -> Option<Vec<u8>> {
    let latitude = angle(&mut words, ["N", "S"], 90.0)?;
    let longitude = angle(&mut words, ["E", "W"], 180.0)?;
    let (altitude, extents) = words.split_first()?;
    let altitude = u32::try_from((centimetres(altitude)? + LOWEST) as i64).ok()?;
    let mut data = vec![0];
    for text in extents.iter().chain(DEFAULT_EXTENTS.get(extents.len()..)?) {
        data.push(extent(text)?);
    }
    data.extend([latitude, longitude, altitude].map(u32::to_be_bytes).as_flattened());
    Some(data)
}

/// Takes degrees, perhaps minutes and seconds, and a direction.
fn angle(words: &mut &[&str], [plus, minus]: [&str; 2], most: f64) -> Option<u32> {
    let is_direction =
        |word: &&str| [plus, minus].iter().any(|each| word.eq_ignore_ascii_case(each));
    let len = words.iter().position(is_direction).filter(|len| (1..=3).contains(len))?;
    let mut seconds = 0.0;
    for (word, (unit, limit)) in
        words[..len].iter().zip([(3600.0, 181.0), (60.0, 60.0), (1.0, 60.0)])
    {
        seconds += unit * word.parse::<f64>().ok().filter(|part| (0.0..limit).contains(part))?;
    }
    let sign = if words[len].eq_ignore_ascii_case(plus) { 1 } else { -1 };
    *words = &words[len + 1..];
    (seconds <= most * 3600.0).then(|| (EQUATOR + sign * (seconds * 1000.0).round() as i64) as u32)
}

fn centimetres(text: &str) -> Option<f64> {
    let metres: f64 = text.strip_suffix(['m', 'M']).unwrap_or(text).parse().ok()?;
    metres.is_finite().then(|| (metres * 100.0).round())
}

/// One digit, and a power of ten.
fn extent(text: &str) -> Option<u8> {
    let size = centimetres(text).filter(|size| (0.0..=9e9).contains(size))? as u64;
    let power = size.checked_ilog10().unwrap_or(0);
    Some((((size / 10_u64.pow(power)) as u8) << 4) | power as u8)
}
