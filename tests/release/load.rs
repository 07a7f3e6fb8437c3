//! A program written against the first release's client, and built with it for the upgrade test. It
//! counts until a line arrives on its standard input, and prints how many increments it made.

use counter_client::{Client, Error, Key};

#[tokio::main]
async fn main() -> Result<(), Error> {
    let client = Client::connect(&std::env::args().nth(1).expect("a Redis URL")).await?;
    let stop = std::thread::spawn(|| std::io::stdin().lines().next().map(drop));
    let mut counted: u64 = 0;
    while !stop.is_finished() {
        client.incr_once(&Key::new("problems", 1 + counted % 50, "like_count")?, 1).await?;
        counted += 1;
    }
    println!("{counted}");
    Ok(())
}
