# Draws the table of sizes that scripts/bench prints as an SVG chart. Each set has its own scale.
BEGIN {
    FS = " *\\| *"
    count = split("mendfs;borg, tuned;restic;borg", shown, ";")
    split("#1a7f37 #8c959f #8c959f #8c959f", colour, " ")
    columns = 2; width = 400; height = 112; label = 84; longest = 250
}

NR == 1 { for (at = 3; at < NF; at++) name[++sets] = $at }
NR > 2 { for (set = 1; set <= sets; set++) size[$2, set] = $(set + 2) }

END {
    printf "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%d\" font-family=\"sans-serif\" font-size=\"12\">\n",
        columns * width + 16, int((sets + columns - 1) / columns) * height + 40
    print "<rect width=\"100%\" height=\"100%\" fill=\"white\"/>"
    print "<text x=\"16\" y=\"24\" font-size=\"15\" font-weight=\"bold\">Size on disk in MB: less is better</text>"
    for (set = 1; set <= sets; set++) {
        x = 16 + (set - 1) % columns * width
        y = 52 + int((set - 1) / columns) * height
        printf "<text x=\"%d\" y=\"%d\"><tspan font-weight=\"bold\">%s</tspan> (%d MB of files)</text>\n",
            x, y, name[set], size["files", set] + 0.5
        largest = 0
        for (bar = 1; bar <= count; bar++)
            if (size[shown[bar], set] + 0 > largest) largest = size[shown[bar], set] + 0
        for (bar = 1; bar <= count; bar++) {
            span = longest * size[shown[bar], set] / largest
            top = y + 19 * bar - 11
            printf "<text x=\"%d\" y=\"%d\">%s</text>", x, top + 11, shown[bar]
            printf "<rect x=\"%d\" y=\"%d\" width=\"%.1f\" height=\"14\" fill=\"%s\"/>", x + label, top, span, colour[bar]
            printf "<text x=\"%d\" y=\"%d\">%s</text>\n", x + label + span + 5, top + 11, size[shown[bar], set]
        }
    }
    print "</svg>"
}
