CREATE TABLE dalp_gateway.migrations (
    version integer PRIMARY KEY,
    applied_at timestamptz NOT NULL DEFAULT now()
);

-- The same keys and values as in the embedded store; src/store/records.rs describes them.
-- Room on each page lets a renewed session or a leased allowance be rewritten in place.
CREATE TABLE dalp_gateway.entries (
    key text COLLATE "C" PRIMARY KEY,
    value bytea NOT NULL
) WITH (fillfactor = 90);

-- Applies the writes if everything read is as it was, and says whether it did.
--
-- It locks, then compares, then writes. A lock covers all keys that agree up to their second
-- slash. That is one record, or all the entries that one index lists under one value, so a key
-- that does not exist yet is covered too. SERIALIZABLE would lock index pages instead, and so
-- abort commits that have nothing to do with each other.
CREATE FUNCTION dalp_gateway.commit_batch(
    read_keys text[], read_values bytea[],
    prefixes text[], prefix_counts bigint[],
    write_keys text[], write_values bytea[],
    notices text[]
) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    whole_store CONSTANT integer := hashtext('dalp_gateway.store');
    one_group CONSTANT integer := hashtext('dalp_gateway.entries');
    groups integer[];
    written boolean[];
BEGIN
    SELECT coalesce(array_agg(id ORDER BY id), '{}'), array_agg(writes ORDER BY id) INTO groups, written
    FROM (
        SELECT hashtext(split_part(key, '/', 1) || '/' || split_part(key, '/', 2)) AS id, bool_or(writes) AS writes
        FROM (SELECT unnest(read_keys || prefixes), false UNION ALL SELECT unnest(write_keys), true) AS touched (key, writes)
        GROUP BY 1
    ) AS grouped;

    -- The server's lock table has 64 places for each connection. A batch that needs more, or
    -- that scanned more than one group, runs alone.
    IF cardinality(groups) > 48 OR EXISTS (SELECT FROM unnest(prefixes) AS prefix WHERE prefix NOT LIKE '%/%/%') THEN
        PERFORM pg_advisory_xact_lock(whole_store, 0);
    ELSE
        PERFORM pg_advisory_xact_lock_shared(whole_store, 0);
        -- Always in ascending order, so no two commits deadlock.
        FOR place IN 1 .. cardinality(groups) LOOP
            IF written[place] THEN
                PERFORM pg_advisory_xact_lock(one_group, groups[place]);
            ELSE
                PERFORM pg_advisory_xact_lock_shared(one_group, groups[place]);
            END IF;
        END LOOP;
    END IF;

    IF EXISTS (
        SELECT FROM unnest(read_keys, read_values) AS seen (key, value)
        WHERE seen.value IS DISTINCT FROM (SELECT value FROM dalp_gateway.entries WHERE key = seen.key)
    ) OR EXISTS (
        SELECT FROM unnest(prefixes, prefix_counts) AS seen (prefix, count)
        WHERE seen.count <> (SELECT count(*) FROM dalp_gateway.entries WHERE key >= prefix AND key < prefix || chr(127))
    ) THEN
        RETURN false;
    END IF;

    DELETE FROM dalp_gateway.entries
    WHERE key = ANY (ARRAY(SELECT key FROM unnest(write_keys, write_values) AS change (key, value) WHERE value IS NULL));
    INSERT INTO dalp_gateway.entries
    SELECT key, value FROM unnest(write_keys, write_values) AS change (key, value) WHERE value IS NOT NULL
    ON CONFLICT (key) DO UPDATE SET value = excluded.value;
    PERFORM pg_notify('dalp_gateway', notice) FROM unnest(notices) AS notice;
    RETURN true;
END
$$;
