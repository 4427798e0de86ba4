"""From columns to terms: their scaling, their groups, and which rows are remote in them."""
