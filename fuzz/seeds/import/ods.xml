<table:table table:name="s">
<table:table-row><table:table-cell office:value-type="string"><text:p>Title</text:p></table:table-cell><table:table-cell office:value-type="string"><text:p>Years</text:p></table:table-cell></table:table-row>
<table:table-row table:number-rows-repeated="1"><table:table-cell office:value-type="float" office:value="7" table:number-columns-repeated="2"/></table:table-row>
</table:table>
