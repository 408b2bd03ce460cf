"""The routes about money: settlements, closed periods and statements."""
