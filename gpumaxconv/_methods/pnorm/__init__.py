"""The p-norm approximations of Pfeuffer and Serang."""
