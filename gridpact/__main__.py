from gridpact.cli import main

main(prog_name="gridpact")
