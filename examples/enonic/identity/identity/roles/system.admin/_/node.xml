<node><id>role:system.admin</id><childOrder>_ts DESC</childOrder><nodeType>default</nodeType><timestamp>2023-01-09T10:00:00Z</timestamp>
<permissions>
<principal key="role:system.admin">
<allow type="array"><value>READ</value></allow>
<deny type="array"></deny></principal>
</permissions><data><string name="principalType">ROLE</string><string name="member">user:system:su</string></data><indexConfigs><defaultConfig><enabled>true</enabled></defaultConfig></indexConfigs></node>
