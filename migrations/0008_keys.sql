-- The nodes that hold each signing key, and so are sent the next one. Nothing here is trusted or secret:
-- `signature` is by `signing_key`, and `parcel`, which holds its private half, opens only on that node.
CREATE TABLE nodes.keys (
    signing_key bytea NOT NULL,
    node_key    bytea NOT NULL,
    node        text NOT NULL,
    signature   bytea NOT NULL,
    parcel      bytea,
    PRIMARY KEY (signing_key, node_key)
);
