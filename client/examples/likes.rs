//! Likes a problem, counts a view, and reads a page of counters.
//!
//! With the stack from `make up`: `cargo run --example likes -- redis://127.0.0.1:7379`

use counter_client::{Client, Error, Increment, Key};

#[tokio::main]
async fn main() -> Result<(), Error> {
    let Some(url) = std::env::args().nth(1) else {
        return Err(Error::InvalidUrl("pass the Redis URL as the first argument".into()));
    };
    let client = Client::connect(&url).await?;
    let likes = Key::new("problems", 1001, "like_count")?;
    let views = Key::new("problems", 1001, "view_count")?;

    println!("liked: {:?}", client.incr(&likes, 1).await?);
    println!("unliked: {:?}", client.incr_with(&likes, &Increment::by(-1).min(0)).await?);
    client.count(&views, 1).await?;
    println!("page: {:?}", client.mget(&[likes, views]).await?);
    Ok(())
}
