-- +goose NO TRANSACTION
-- +goose Up

-- The tables and triggers of ../sqlite, which says what they mean.

-- MySQL has no ADD COLUMN IF NOT EXISTS.
-- +goose StatementBegin
SET @weft_step = IF(EXISTS (SELECT 1 FROM information_schema.columns
        WHERE table_schema = DATABASE() AND table_name = 'ports' AND column_name = 'max_connections'),
    'DO 0', 'ALTER TABLE ports ADD COLUMN max_connections INTEGER CHECK (max_connections BETWEEN 1 AND 2097152)');
PREPARE weft_step FROM @weft_step;
EXECUTE weft_step;
DEALLOCATE PREPARE weft_step;
-- +goose StatementEnd

CREATE TABLE IF NOT EXISTS address_sets (
    id         BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id BIGINT NOT NULL,
    name       VARCHAR(255) NOT NULL,
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores_5 CHECK (
        name REGEXP '^[0-9A-Za-z]' AND name NOT REGEXP '[^0-9A-Za-z._-]' AND LENGTH(name) <= 63),
    UNIQUE set_in_network (network_id, id),
    UNIQUE set_name (network_id, name),
    FOREIGN KEY (network_id) REFERENCES networks (id)
);

CREATE TABLE IF NOT EXISTS set_addresses (
    id         BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id BIGINT NOT NULL DEFAULT 0,
    set_id     BIGINT NOT NULL,
    prefix     VARCHAR(49) NOT NULL,
    CONSTRAINT prefix_is_an_address_or_a_prefix_in_lower_case_1 CHECK (prefix <> '' AND prefix NOT REGEXP '[^0-9a-f.:/]'),
    UNIQUE set_prefix (network_id, set_id, prefix),
    FOREIGN KEY (network_id, set_id) REFERENCES address_sets (network_id, id)
);

CREATE TABLE IF NOT EXISTS security_groups (
    id         BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id BIGINT NOT NULL,
    name       VARCHAR(255) NOT NULL,
    CONSTRAINT name_has_up_to_63_letters_digits_dots_dashes_or_underscores_6 CHECK (
        name REGEXP '^[0-9A-Za-z]' AND name NOT REGEXP '[^0-9A-Za-z._-]' AND LENGTH(name) <= 63),
    UNIQUE group_in_network (network_id, id),
    UNIQUE group_name (network_id, name),
    FOREIGN KEY (network_id) REFERENCES networks (id)
);

CREATE TABLE IF NOT EXISTS group_members (
    id         BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id BIGINT NOT NULL DEFAULT 0,
    port_id    BIGINT NOT NULL,
    group_id   BIGINT NOT NULL,
    position   BIGINT NOT NULL DEFAULT 0 CHECK (position >= 0),
    UNIQUE member_port (network_id, port_id, group_id),
    FOREIGN KEY (network_id, port_id) REFERENCES ports (network_id, id),
    FOREIGN KEY (network_id, group_id) REFERENCES security_groups (network_id, id),
    INDEX members_by_group (network_id, group_id)
);

CREATE TABLE IF NOT EXISTS allowed_addresses (
    id         BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id BIGINT NOT NULL DEFAULT 0,
    port_id    BIGINT NOT NULL,
    prefix     VARCHAR(49) NOT NULL,
    CONSTRAINT prefix_is_an_address_or_a_prefix_in_lower_case_2 CHECK (prefix <> '' AND prefix NOT REGEXP '[^0-9a-f.:/]'),
    UNIQUE allowed_prefix (network_id, port_id, prefix),
    FOREIGN KEY (network_id, port_id) REFERENCES ports (network_id, id)
);

CREATE TABLE IF NOT EXISTS firewalls (
    id         BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id BIGINT NOT NULL DEFAULT 0,
    port_id    BIGINT,
    node_id    BIGINT,
    group_id   BIGINT,
    direction  VARCHAR(16) NOT NULL,
    CONSTRAINT direction_is_in_or_out CHECK (direction IN ('in', 'out')),
    CONSTRAINT firewall_has_one_of_port_id_node_id_and_group_id CHECK (
        (port_id IS NOT NULL) + (node_id IS NOT NULL) + (group_id IS NOT NULL) = 1),
    UNIQUE firewall_in_network (network_id, id),
    UNIQUE firewall_of_port (network_id, port_id, direction),
    UNIQUE firewall_of_node (network_id, node_id, direction),
    UNIQUE firewall_of_group (network_id, group_id, direction),
    FOREIGN KEY (network_id, port_id) REFERENCES ports (network_id, id),
    FOREIGN KEY (network_id, node_id) REFERENCES nodes (network_id, id),
    FOREIGN KEY (network_id, group_id) REFERENCES security_groups (network_id, id)
);

CREATE TABLE IF NOT EXISTS firewall_rules (
    id          BIGINT PRIMARY KEY AUTO_INCREMENT,
    network_id  BIGINT NOT NULL DEFAULT 0,
    firewall_id BIGINT NOT NULL,
    position    BIGINT NOT NULL CHECK (position >= 0),
    verdict     VARCHAR(16) NOT NULL,
    protocol    VARCHAR(16) NOT NULL DEFAULT 'any',
    from_peers  MEDIUMTEXT,
    src_ports   MEDIUMTEXT,
    to_peers    MEDIUMTEXT,
    dst_ports   MEDIUMTEXT,
    log         BOOLEAN NOT NULL DEFAULT 0 CHECK (log IN (0, 1)),
    CONSTRAINT verdict_is_allow_deny_or_reject CHECK (verdict IN ('allow', 'deny', 'reject')),
    CONSTRAINT protocol_is_a_name_in_lower_case_or_a_number CHECK (protocol <> '' AND protocol NOT REGEXP '[^0-9a-z-]'),
    CONSTRAINT from_peers_is_null_or_lists_addresses_prefixes_or_names CHECK (from_peers <> '' AND from_peers NOT REGEXP '[^0-9A-Za-z._:/, -]'),
    CONSTRAINT to_peers_is_null_or_lists_addresses_prefixes_or_names CHECK (to_peers <> '' AND to_peers NOT REGEXP '[^0-9A-Za-z._:/, -]'),
    CONSTRAINT src_ports_is_null_or_lists_numbers_or_ranges CHECK (src_ports <> '' AND src_ports NOT REGEXP '[^0-9, -]'),
    CONSTRAINT dst_ports_is_null_or_lists_numbers_or_ranges CHECK (dst_ports <> '' AND dst_ports NOT REGEXP '[^0-9, -]'),
    CONSTRAINT only_tcp_udp_and_sctp_have_ports CHECK (
        protocol IN ('tcp', 'udp', 'sctp', '6', '17', '132') OR src_ports IS NULL AND dst_ports IS NULL),
    FOREIGN KEY (network_id, firewall_id) REFERENCES firewalls (network_id, id),
    INDEX rules_by_firewall (network_id, firewall_id)
);

CREATE OR REPLACE ALGORITHM = TEMPTABLE VIEW firewall_names AS
SELECT t.name AS tenant, w.name AS network, COALESCE(e.kind, s.kind, 'group') AS kind, COALESCE(e.name, s.name, g.name) AS name,
       p.number AS number, f.direction AS direction, f.id AS firewall_id, w.id AS network_id
FROM tenants t
JOIN networks w ON w.tenant_id = t.id
JOIN firewalls f ON f.network_id = w.id
LEFT JOIN ports p ON p.id = f.port_id
LEFT JOIN nodes e ON e.id = p.node_id
LEFT JOIN nodes s ON s.id = f.node_id
LEFT JOIN security_groups g ON g.id = f.group_id;

-- A direction that is listed and has no rules has one row, whose rule is NULL.
CREATE OR REPLACE ALGORITHM = TEMPTABLE VIEW firewall_listing AS
SELECT f.tenant AS tenant, f.network AS network, f.kind AS kind, f.name AS name, f.number AS number, f.direction AS direction,
       r.position AS position,
       NULLIF(CONCAT_WS(' ', r.verdict, r.protocol, CONCAT('from ', r.from_peers), CONCAT('src_port ', r.src_ports),
           CONCAT('to ', r.to_peers), CONCAT('port ', r.dst_ports), IF(r.log, 'log', NULL)), '') AS rule,
       r.id AS rule_id, f.firewall_id AS firewall_id, f.network_id AS network_id
FROM firewall_names f
LEFT JOIN firewall_rules r ON r.network_id = f.network_id AND r.firewall_id = f.firewall_id;

-- address_sets
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS address_sets_insert AFTER INSERT ON address_sets FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    IF NEW.id < 1 THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row needs an id above zero: leave it out';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'address_sets', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS address_sets_update BEFORE UPDATE ON address_sets FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'address_sets', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS address_sets_delete BEFORE DELETE ON address_sets FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'address_sets', OLD.id);
    DELETE set_addresses FROM set_addresses FORCE INDEX (set_prefix) WHERE network_id = OLD.network_id AND set_id = OLD.id;
END;
-- +goose StatementEnd

-- set_addresses
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS set_addresses_fill BEFORE INSERT ON set_addresses FOR EACH ROW BEGIN
    IF COALESCE(NEW.network_id, 0) = 0 THEN
        SET NEW.network_id = COALESCE((SELECT network_id FROM address_sets WHERE id = NEW.set_id), 0);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS set_addresses_insert AFTER INSERT ON set_addresses FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'set_addresses', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS set_addresses_update BEFORE UPDATE ON set_addresses FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'set_addresses', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS set_addresses_delete BEFORE DELETE ON set_addresses FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'set_addresses', OLD.id);
END;
-- +goose StatementEnd

-- security_groups
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS security_groups_insert AFTER INSERT ON security_groups FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    IF NEW.id < 1 THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row needs an id above zero: leave it out';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'security_groups', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS security_groups_update BEFORE UPDATE ON security_groups FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'security_groups', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS security_groups_delete BEFORE DELETE ON security_groups FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    IF EXISTS (SELECT 1 FROM group_members WHERE network_id = OLD.network_id AND group_id = OLD.id) THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'ports are still in the group: delete its rows of group_members first';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'security_groups', OLD.id);
    DELETE firewalls FROM firewalls FORCE INDEX (firewall_of_group) WHERE network_id = OLD.network_id AND group_id = OLD.id;
END;
-- +goose StatementEnd

-- group_members
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS group_members_fill BEFORE INSERT ON group_members FOR EACH ROW BEGIN
    IF COALESCE(NEW.network_id, 0) = 0 THEN
        SET NEW.network_id = COALESCE((SELECT network_id FROM ports WHERE id = NEW.port_id), 0);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS group_members_insert AFTER INSERT ON group_members FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'group_members', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS group_members_update BEFORE UPDATE ON group_members FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'group_members', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS group_members_delete BEFORE DELETE ON group_members FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'group_members', OLD.id);
END;
-- +goose StatementEnd

-- allowed_addresses
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS allowed_addresses_fill BEFORE INSERT ON allowed_addresses FOR EACH ROW BEGIN
    IF COALESCE(NEW.network_id, 0) = 0 THEN
        SET NEW.network_id = COALESCE((SELECT network_id FROM ports WHERE id = NEW.port_id), 0);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS allowed_addresses_insert AFTER INSERT ON allowed_addresses FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'allowed_addresses', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS allowed_addresses_update BEFORE UPDATE ON allowed_addresses FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'allowed_addresses', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS allowed_addresses_delete BEFORE DELETE ON allowed_addresses FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'allowed_addresses', OLD.id);
END;
-- +goose StatementEnd

-- firewalls
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS firewalls_fill BEFORE INSERT ON firewalls FOR EACH ROW BEGIN
    IF COALESCE(NEW.network_id, 0) = 0 THEN
        SET NEW.network_id = COALESCE((SELECT network_id FROM ports WHERE id = NEW.port_id),
            (SELECT network_id FROM nodes WHERE id = NEW.node_id),
            (SELECT network_id FROM security_groups WHERE id = NEW.group_id), 0);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS firewalls_insert AFTER INSERT ON firewalls FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    IF NEW.id < 1 THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row needs an id above zero: leave it out';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'firewalls', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS firewalls_update BEFORE UPDATE ON firewalls FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'firewalls', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS firewalls_delete BEFORE DELETE ON firewalls FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'firewalls', OLD.id);
    DELETE firewall_rules FROM firewall_rules FORCE INDEX (rules_by_firewall) WHERE network_id = OLD.network_id AND firewall_id = OLD.id;
END;
-- +goose StatementEnd

-- firewall_rules
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS firewall_rules_fill BEFORE INSERT ON firewall_rules FOR EACH ROW BEGIN
    IF COALESCE(NEW.network_id, 0) = 0 THEN
        SET NEW.network_id = COALESCE((SELECT network_id FROM firewalls WHERE id = NEW.firewall_id), 0);
    END IF;
END;
CREATE TRIGGER IF NOT EXISTS firewall_rules_insert AFTER INSERT ON firewall_rules FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'firewall_rules', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS firewall_rules_update BEFORE UPDATE ON firewall_rules FOR EACH ROW BEGIN
    IF NEW.id <> OLD.id OR NEW.network_id <> OLD.network_id THEN
        SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'a row keeps its id and its network: delete it and insert another';
    END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, NEW.network_id, 'firewall_rules', NEW.id);
END;
CREATE TRIGGER IF NOT EXISTS firewall_rules_delete BEFORE DELETE ON firewall_rules FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    INSERT INTO changes (revision, network_id, table_name, row_id) VALUES (@weft_revision, OLD.network_id, 'firewall_rules', OLD.id);
END;
-- +goose StatementEnd

-- The parts that networks, nodes and ports have in these tables.
-- +goose StatementBegin
CREATE TRIGGER IF NOT EXISTS networks_delete_policy BEFORE DELETE ON networks FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    DELETE group_members FROM group_members FORCE INDEX (member_port) WHERE network_id = OLD.id;
    DELETE security_groups FROM security_groups FORCE INDEX (group_in_network) WHERE network_id = OLD.id;
    DELETE address_sets FROM address_sets FORCE INDEX (set_in_network) WHERE network_id = OLD.id;
END;
CREATE TRIGGER IF NOT EXISTS nodes_delete_policy BEFORE DELETE ON nodes FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    DELETE firewalls FROM firewalls FORCE INDEX (firewall_of_node) WHERE network_id = OLD.network_id AND node_id = OLD.id;
END;
CREATE TRIGGER IF NOT EXISTS ports_delete_policy BEFORE DELETE ON ports FOR EACH ROW body: BEGIN
    IF @weft_revision = 0 THEN LEAVE body; END IF;
    DELETE firewalls FROM firewalls FORCE INDEX (firewall_of_port) WHERE network_id = OLD.network_id AND port_id = OLD.id;
    DELETE group_members FROM group_members FORCE INDEX (member_port) WHERE network_id = OLD.network_id AND port_id = OLD.id;
    DELETE allowed_addresses FROM allowed_addresses FORCE INDEX (allowed_prefix) WHERE network_id = OLD.network_id AND port_id = OLD.id;
END;
-- +goose StatementEnd
