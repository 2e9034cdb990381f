IF current_setting('transaction_isolation') !~ '^read ' THEN
    RAISE feature_not_supported USING MESSAGE = 'pathgate can check this statement only under READ COMMITTED';
END IF;
