-- The console's sessions that someone has signed out of. `session` is a hash of the cookie, and opens nothing.
CREATE TABLE nodes.sign_outs (
    session    bytea PRIMARY KEY,
    kept_until timestamptz NOT NULL
);
