from cspcr_ppl.cli.main import main

main()
