"""`--report`: one page on which a batch is checked by eye, from the most doubtful file down."""
