//! The ratios as an SVG bar chart. All bars start at zero and share one scale, and a line marks the best peer.
//!
//! The scale is fixed, so that one large ratio does not flatten the rest. A bar that passes its end has a point.

use crate::report::{Outcome, by_table};
use crate::servers::Contender;

const WIDTH: f64 = 900.0;
const MARGIN: f64 = 16.0;
const BARS_LEFT: f64 = 430.0;
const BARS_WIDTH: f64 = 390.0;
const LARGEST_RATIO: f64 = 4.0;
const LINE: f64 = 19.0;
const BAR_HEIGHT: f64 = 13.0;
const AHEAD: &str = "#2563eb";
const BEHIND: &str = "#d97706";

pub fn draw(contenders: &[Contender], outcomes: &[Outcome]) -> String {
    let peers: Vec<_> = contenders[1..].iter().map(Contender::release).collect();
    let title = format!("zmesh against {}{}", if peers.len() > 1 { "the best of " } else { "" }, peers.join(", "));
    let unit = BARS_WIDTH / LARGEST_RATIO;
    let parity = BARS_LEFT + unit;

    let mut body = text(MARGIN, 30.0, r#"font-size="17" font-weight="bold""#, &title);
    body += &text(
        MARGIN,
        52.0,
        "",
        "The dashed line is the peer, at 1×. Blue is where zmesh is ahead, orange where it is behind.",
    );
    let mut y = 52.0;
    for (table, outcomes) in by_table(outcomes) {
        y += 2.0 * LINE;
        let better = if table.more_is_better { "longer" } else { "shorter" };
        body += &text(MARGIN, y, r#"font-weight="bold""#, &format!("{} ({better} is better)", table.title));
        let top = y + 6.0;
        for outcome in outcomes {
            let Some(ratio) = outcome.ratio() else { continue };
            y += LINE;
            let length = ratio.clamp(0.0, LARGEST_RATIO) * unit;
            let point = if ratio > LARGEST_RATIO { 8.0 } else { 0.0 };
            let colour = if outcome.is_behind() { BEHIND } else { AHEAD };
            let (bar_top, half) = (y - 11.0, BAR_HEIGHT / 2.0);
            body += &text(BARS_LEFT - 10.0, y, r#"text-anchor="end""#, outcome.row.title);
            body += &format!(
                r#"<path d="M{BARS_LEFT} {bar_top}h{length:.1}l{point} {half}l-{point} {half}H{BARS_LEFT}z" fill="{colour}"/>"#
            );
            body += &text((BARS_LEFT + length + point).max(parity) + 6.0, y, "", &format!("{ratio:.2}×"));
        }
        body += &format!(r#"<path d="M{parity:.1} {top}V{}" stroke="black" stroke-dasharray="4 3"/>"#, y + 8.0);
    }
    let height = y + LINE;
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="white"/>
{body}
</svg>
"#
    )
}

fn text(x: f64, y: f64, style: &str, words: &str) -> String {
    format!("<text x=\"{x:.1}\" y=\"{y}\" {style}>{}</text>\n", words.replace('&', "&amp;").replace('<', "&lt;"))
}
