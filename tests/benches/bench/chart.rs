/// One bar chart of the manual.
pub struct Chart {
    pub title: &'static str,
    /// Ours is the one whose name starts with `COUNTER` or `counter`.
    pub bars: Vec<(&'static str, f64)>,
}

pub fn svg(charts: &[Chart]) -> String {
    let (mut body, mut y) = (String::new(), 0);
    for chart in charts {
        y += 34;
        body += &format!("<text x='12' y='{y}' font-weight='bold'>{}</text>\n", chart.title);
        let longest = chart.bars.iter().map(|(_, value)| *value).fold(0.0, f64::max);
        for (name, value) in &chart.bars {
            y += 24;
            let (width, top) = ((value / longest * 400.0).max(1.0).round(), y - 14);
            let colour =
                if name.to_lowercase().starts_with("counter") { "#c6302b" } else { "#98a2ad" };
            body += &format!(
                "<text x='220' y='{y}' text-anchor='end'>{name}</text>\
                 <rect x='230' y='{top}' width='{width}' height='18' fill='{colour}'/>\
                 <text x='{}' y='{y}'>{:.1}</text>\n",
                236.0 + width,
                value / 1000.0
            );
        }
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='700' height='{}' font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\n{body}</svg>\n",
        y + 20
    )
}
