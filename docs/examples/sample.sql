-- A table to try counters on, for MySQL and PostgreSQL.
CREATE TABLE posts (
  id BIGINT PRIMARY KEY,
  title VARCHAR(100) NOT NULL,
  likes INT NOT NULL DEFAULT 0,
  views INT NOT NULL DEFAULT 0
);
INSERT INTO posts (id, title, likes) VALUES (1, 'First', 41), (2, 'Second', 5), (3, 'Third', 40);
