<row r="1"><c r="A1" t="s"><v>0</v></c><c r="B1" t="s"><v>1</v></c></row>
<row r="2"><c r="A2" t="inlineStr"><is><t>Invoices</t></is></c><c r="B2"><v>7</v></c></row>
<row r="3"><c r="A3" t="b"><v>1</v></c><c r="B3" s="1"><v>98</v></c><c r="C3" t="e"><v>#N/A</v></c></row>
