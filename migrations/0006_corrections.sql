-- The formats of entries that nodes may write. One is added when no earlier release is running any more,
-- and from this migration on no such release can start. A new database has never had one.
CREATE TABLE nodes.formats (
    format integer PRIMARY KEY
);
INSERT INTO nodes.formats SELECT 2 WHERE NOT EXISTS (SELECT FROM log.checkpoints);

-- For a membership that a correction set at `since`: the position of the entry that added the member.
ALTER TABLE projections.acl_members ADD COLUMN added bigint;

CREATE OR REPLACE VIEW projections.memberships AS
SELECT ledger, group_id, member, coalesce(added, since) AS added
FROM projections.builds JOIN projections.acl_members ON build = builds.id
WHERE stage = 'live' AND block = 0;
