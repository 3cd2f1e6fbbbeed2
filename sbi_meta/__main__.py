from sbi_meta.cli import program

program()
