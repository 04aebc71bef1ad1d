CREATE TEMPORARY TABLE orders (id INT PRIMARY KEY, buyer INT, note VARCHAR(120), KEY (buyer) USING BTREE) ENGINE = MEMORY;
INSERT INTO orders SELECT seq, seq * 7919 % 1009, REPEAT('n', seq % 120) FROM seq_1_to_20000;
DELIMITER //
BEGIN NOT ATOMIC
  FOR turn IN 1 .. 2500 DO
    EXECUTE IMMEDIATE CONCAT('SELECT SUM(size) INTO @found FROM (SELECT LENGTH(GROUP_CONCAT(DISTINCT note)) AS size ',
      'FROM orders WHERE buyer = ', turn % 1009, ' GROUP BY id % 3) AS grouped');
    SET @total = IFNULL(@total, 0) + @found;
  END FOR;
END //
SELECT @total //
