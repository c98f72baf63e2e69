-- A small shop: five customers, with an invoice every 100 days for nearly ten years.
CREATE TABLE customers (
    id INTEGER PRIMARY KEY,
    email TEXT NOT NULL UNIQUE,
    phone TEXT,
    closed_at TEXT
);
CREATE TABLE invoices (
    id INTEGER PRIMARY KEY,
    customer_id INTEGER NOT NULL REFERENCES customers,
    issued_at TEXT NOT NULL
);
CREATE TABLE invoice_lines (
    id INTEGER PRIMARY KEY,
    invoice_id INTEGER NOT NULL REFERENCES invoices,
    cents INTEGER NOT NULL
);
CREATE INDEX invoice_lines_by_invoice ON invoice_lines (invoice_id);
CREATE TABLE sessions (
    token TEXT PRIMARY KEY,
    customer_id INTEGER NOT NULL REFERENCES customers,
    last_seen INTEGER NOT NULL
);

CREATE TEMP VIEW n AS WITH RECURSIVE c(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM c WHERE i < 35) SELECT i FROM c;
INSERT INTO customers
    SELECT i, 'customer' || i || '@example.org', '555-010' || i, iif(i = 5, datetime('now', '-3 years'), NULL)
    FROM n WHERE i <= 5;
INSERT INTO invoices SELECT i, (i - 1) % 5 + 1, datetime('now', (i * 100 - 3550) || ' days') FROM n;
INSERT INTO invoice_lines (invoice_id, cents) SELECT invoices.id, i * 499 FROM invoices, n WHERE i <= 2 ORDER BY 1;
INSERT INTO sessions
    SELECT lower(hex(randomblob(16))), (i - 1) % 4 + 1, strftime('%s', 'now', (-i * 7) || ' days') FROM n WHERE i <= 12;
