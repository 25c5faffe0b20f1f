"""The one reader of users' tables, and PSCAD's file formats."""
