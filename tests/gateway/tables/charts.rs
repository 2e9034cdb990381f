//! Buckets of time.

use super::start;
use crate::copy::import;
use crate::harness::Sql;

#[tokio::test]
async fn a_day_has_23_or_25_hours_at_a_clock_change() {
    let (_gateway, root) = start("").await;
    // Each quarter of an hour from 30 March to 28 October 2024.
    let rows: String = (0..213 * 24 * 4)
        .map(|quarter: i64| format!("{},1\n", 1_711_753_200_000 + quarter * 900_000))
        .collect();
    import(&root, "root.ln.quarters (time, n) FROM STDIN CSV", rows)
        .await
        .unwrap();
    root.run("SET TIME ZONE 'Europe/Berlin'").await;
    let odd_days =
        "SELECT date_trunc('day', time), count(n) / 4 FROM quarters WHERE time < '2024-10-28'
                    GROUP BY 1 HAVING count(n) <> 96 ORDER BY 1";
    assert_eq!(
        root.rows(odd_days).await,
        ["2024-03-31 00:00:00+01|23", "2024-10-27 00:00:00+02|25"]
    );
    let repeated_hour = "SELECT date_trunc('hour', time) AS hour, count(n) FROM quarters
                         WHERE time::date = '2024-10-27' GROUP BY hour ORDER BY hour LIMIT 2 OFFSET 2";
    assert_eq!(
        root.rows(repeated_hour).await,
        ["2024-10-27 02:00:00+02|4", "2024-10-27 02:00:00+01|4"]
    );
}
