-- The roll call: which nodes use this database, and the signed heads that each of them knew when it
-- last answered. Nothing here is trusted. A head counts only if its signature holds.

CREATE SCHEMA nodes;

CREATE TABLE nodes.roll (
    node   text PRIMARY KEY,
    -- When the server that the node answered on was started. Null once nobody waits for the node.
    server timestamptz,
    answer uuid NOT NULL,
    heads  bytea[] NOT NULL
);
